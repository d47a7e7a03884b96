"""Whole runs: against a SuperLU solve and the plain loop, lever by lever, and over threads and ranks."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch

import ouu_torch as ouu
from ouu_torch.benchmark import plain_loop
from ouu_torch.benchmark.problems import SMOOTHNESS, control, paper_problem
from ouu_torch.benchmark.solvers import superlu_seconds
from ouu_torch.benchmark.timing import seconds, table
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import statement_of
from ouu_torch.runs.run import Run
from ouu_torch.study.convergence import published

_SEEDS = range(3)
_TIGHT, _TIGHTER = "estimator.tolerance=1e-6", "estimator.tolerance=3e-7"


@functools.cache
def _command(name: str, *overrides: str, threads: int | None = None, ranks: int = 1) -> dict[str, Any]:
    """result.json of the real command in a new process."""
    launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1", "--no-python"]
    program = [sys.executable, "-c", f"from ouu_torch.app.{name} import main; main()", "device=cpu", *overrides]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads or torch.get_num_threads())}
    with tempfile.TemporaryDirectory() as folder:
        words = [*([sys.executable, *launcher] if ranks > 1 else []), *program, f"hydra.run.dir={folder}"]
        subprocess.run(words, env=environment, stdout=subprocess.DEVNULL, check=True)
        return json.loads(Path(folder, "result.json").read_text())


def _median(key: str, name: str, *overrides: str) -> float:
    return statistics.median(_command(name, *overrides, f"seed={seed}")[key] for seed in _SEEDS)


def whole_runs() -> None:
    unit, rows = superlu_seconds(), []
    for problem in SMOOTHNESS:
        gradient, train = ("gradient", f"problem={problem}", _TIGHT), ("train", f"problem={problem}")
        rows.append(
            {
                "problem": problem,
                "gradient to 1e-6: cost": _median("cost", *gradient),
                "s": _median("seconds", *gradient),
                "solves": _median("seconds", *gradient) / unit,
                "training: s": _median("seconds", *train),
                "in solves": _median("seconds", *train) / unit,
                "evaluations": _median("evaluations", *train),
            }
        )
    table(f"Whole commands, medians of {len(_SEEDS)} seeds; one solve is {unit:.3f} s", rows)


def against_the_paper() -> None:
    rows = []
    for problem, nu in SMOOTHNESS.items():
        time, loop = plain_loop.run(nu, 1e-5)
        costs = (published(nu) or {})["cost"]["mlqmc"]
        tight = time * costs[9] / costs[6]  # As the paper's own cost grows from 1e-5 to 1e-6.
        rows.append(
            {
                "problem": problem,
                "loop to 1e-5: cost": sum(map(loop.estimator.cost, loop.estimator.counts)),
                "s": time,
                "loop / default": time / _median("seconds", "gradient", f"problem={problem}"),
                "loop to 1e-6, extrapolated: s": tight,
                "loop / default, extrapolated": tight / _median("seconds", "gradient", f"problem={problem}", _TIGHT),
            }
        )
    table("The paper's method as a plain loop", rows)


def levers() -> None:
    changes: list[dict[str, Any]] = [
        {},
        {"integrate_constant": False},
        {"field_coarsening": 4},
        {"points": "lattice"},
        {"variance_reduction": False},
        {"sampler": "circulant"},
        {"sampler": "guided"},
        {"padding": "minimal"},
        {"cautious": False},
    ]
    rows: list[dict[str, Any]] = [{"change": "".join(f"`{k}={v}`" for k, v in x.items()) or "none"} for x in changes]
    for problem, nu in SMOOTHNESS.items():
        for row, change in zip(rows, changes, strict=True):
            runs = [ouu.estimate(paper_problem(nu), control, 2e-6, seed=k, device="cpu", **change) for k in _SEEDS]
            row[f"{problem}: cost"] = statistics.geometric_mean(run.cost for run in runs)
            row[f"{problem}: s"] = statistics.geometric_mean(run.seconds for run in runs)
    table(f"The gradient to 2e-6 with one option changed, geometric means of {len(_SEEDS)} seeds", rows)


def parallel() -> None:
    rows = []
    for name, words in {"the default training": ["train"], "the gradient to 3e-7": ["gradient", _TIGHTER]}.items():
        run = functools.partial(_command, *words)
        one = run(threads=1)["seconds"]
        row = {"run": name, "one thread, s": one, "one / two threads": one / run(threads=2)["seconds"]}
        rows.append(row | {"one / two ranks": one / run(threads=1, ranks=2)["seconds"]})
    table("matern05, set-up included", rows)


def layer() -> None:
    problem, counts, rows = paper_problem(0.5), [1024, 1024, 256, 64, 32, 2, 1], []
    z = control(problem.points).requires_grad_()
    for memory in (Options.memory, 0.0):  # With kept factors, and with none.
        run = Run(statement_of(problem), Options(device="cpu", memory=memory))
        run.start_sampling("always")
        loss = ouu.ExpectedLoss(problem, samples=counts, memory=memory)

        def evaluation(run: Run = run) -> Iterate:
            return Iterate(SampleObjective(run.program, run.sampler, z.detach()[None], dict(enumerate(counts))))

        training, ours = seconds(evaluation, lambda loss=loss: loss(z).backward())  # type: ignore[misc]
        rows.append({"`memory`, GB": memory, "training's evaluation, s": training, "layer / training": ours / training})
    table(f"A value and its gradient at N = {counts}", rows)
