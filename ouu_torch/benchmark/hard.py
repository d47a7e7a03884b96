"""Training on hard problems, alone and beside release 0.2.0."""

import statistics
import subprocess
from typing import Any

from ouu_torch.benchmark import cases
from ouu_torch.benchmark.release import CHECKOUT, ask, release, worker_in
from ouu_torch.benchmark.solvers import superlu_seconds
from ouu_torch.benchmark.timing import table


def hard_problems() -> None:
    """The release takes turns with this code, if git has it. Each has one process, in which its kernels stay loaded."""
    unit, rows, gains = superlu_seconds(), list[dict[str, Any]](), []
    with release() as folder, worker_in(CHECKOUT, cases) as ours, worker_in(folder, cases) as theirs:
        for name in cases.CASES:
            new, old = _trained(ours, name), _trained(theirs, name)
            row = {"problem": name, "s": new.get("seconds", "fails"), "evaluations": new.get("evaluations", "")}
            row["J"] = f"{new['objective']:.5g}" if new["converged"] else "not converged"
            row["0.2.0: s"] = old["seconds"] if old["converged"] else "no result"
            row["0.2.0: J"] = f"{old['objective']:.5g}" if old["converged"] else ""
            row["0.2.0 / ours"] = ""
            if new["converged"] and old["converged"]:
                gains.append(old["seconds"] / new["seconds"])
                row["0.2.0 / ours"] = gains[-1]
            rows.append(row)
    table(f"Training on hard problems, for at most {cases.MAX_SECONDS} s; one solve is {unit:.3f} s", rows)
    if gains:
        print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(gains):.2f}.")


def _trained(worker: "subprocess.Popen[str] | None", name: str) -> dict[str, Any]:
    return {"converged": False} if worker is None else ask(worker, name)
