"""Several processes on loopback."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from commands import ROOT, call, result, spawn

from ouu_torch.sampling.batches import Batch, Processes

RUN = ["problem.levels=3", "optimizer.tolerance=1e-4", "checkpoint_seconds=0", "device=cpu"]


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "OMP_NUM_THREADS": "1"}


def torchrun(ranks):
    port = loopback()["MASTER_PORT"]
    return [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]


def assert_same_as_one_process(folder, arguments, tmp_path):
    assert call("train", *arguments, f"hydra.run.dir={tmp_path / 'one'}") == 0
    ours, theirs = (np.load(x / "result.npz")["control"] for x in (folder, tmp_path / "one"))
    assert np.allclose(ours, theirs, rtol=0, atol=1e-8)
    assert result(folder)["evaluations"] == result(tmp_path / "one")["evaluations"]


@pytest.mark.parametrize(
    ("ranks", "extra"),
    [
        (2, "problem.risk.name=mean_variance"),
        (3, "seed=0"),
        (2, "problem=wind"),
        (2, f"problem={ROOT}/docs/examples/beam.py"),
    ],
)
@pytest.mark.slow
def test_ranks_give_the_result_of_one_process(ranks, extra, tmp_path):
    arguments = [*RUN, extra] if "beam" not in extra else [extra, "device=cpu", "optimizer.tolerance=0.05"]
    process = spawn("train", *arguments, cwd=tmp_path, launcher=torchrun(ranks))
    output, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    assert output.count("Converged") == 1
    (folder,) = tmp_path.glob("outputs/*/*")
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    assert_same_as_one_process(folder, arguments, tmp_path)


@pytest.mark.slow
def test_ranks_share_a_structure(tmp_path):
    small = "problem.domain.cells=[6,2]", "problem.levels=2", "problem.actuator.radius=7"
    arguments = ["problem=topology_convex", *small, "device=cpu", "optimizer.tolerance=0.1"]
    process = spawn("train", *arguments, f"hydra.run.dir={tmp_path / 'two'}", cwd=tmp_path, launcher=torchrun(2))
    _, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    assert call("train", *arguments, f"hydra.run.dir={tmp_path / 'one'}") == 0
    assert result(tmp_path / "two")["objective"] == pytest.approx(result(tmp_path / "one")["objective"], rel=1e-8)


@pytest.mark.slow
def test_ranks_share_a_time_dependent_problem(tmp_path):
    arguments = [
        "problem=pumping",
        "problem.levels=2",
        "problem.domain.cells=[4,3]",
        "device=cpu",
        "optimizer.tolerance=1",
    ]
    process = spawn("train", *arguments, f"hydra.run.dir={tmp_path / 'two'}", cwd=tmp_path, launcher=torchrun(2))
    _, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    assert call("train", *arguments, f"hydra.run.dir={tmp_path / 'one'}") == 0
    assert result(tmp_path / "two")["objective"] == pytest.approx(result(tmp_path / "one")["objective"], rel=1e-8)


@pytest.mark.slow
def test_a_dead_rank_ends_the_job_which_resumes_on_fewer(tmp_path):
    """Without torchrun, which would stop the survivor itself."""
    arguments, shared = [*RUN, "optimizer.tolerance=5e-6"], os.environ | loopback() | {"WORLD_SIZE": "2"}
    first, second = (
        spawn("train", *arguments, "hydra.run.dir=run", cwd=tmp_path, env=shared | {"RANK": rank}) for rank in "01"
    )
    assert first.stdout.readline().startswith("step")
    second.kill()
    second.communicate()
    errors = first.communicate(timeout=60)[1]
    assert first.returncode == 1
    assert "Another process of this job died" in errors
    assert "Traceback" not in errors
    assert call("train", f"resume={tmp_path / 'run'}") == 0
    assert_same_as_one_process(tmp_path / "run", arguments, tmp_path)


@pytest.mark.slow
def test_ranks_meet_constraints_as_one_process_does(tmp_path):
    arguments = ["problem=dewatering", "problem.levels=1", "optimizer.tolerance=0.1", "device=cpu"]
    process = spawn("train", *arguments, "hydra.run.dir=two", cwd=tmp_path, launcher=torchrun(2))
    assert process.communicate(timeout=200)[0].count("holds") == 10
    assert call("train", *arguments, f"hydra.run.dir={tmp_path / 'one'}") == 0
    assert result(tmp_path / "two")["objective"] == pytest.approx(result(tmp_path / "one")["objective"], rel=1e-7)


BRATU = """
import ouu_torch as ouu

problem = ouu.Problem(
    ouu.box([(0, 1)], cells=8, levels=1),
    random={"f": ouu.Uniform(0.5, 1)},
    equation=ouu.Equation(source=lambda u, f, control: f * control * u.exp()),
    actuator=ouu.Basis([1.0]),
    loss=lambda u, mesh: (mesh.integrate(u) - 0.25) ** 2,
    alpha=0,
)
"""


@pytest.mark.slow
def test_all_ranks_shorten_a_step_at_which_one_has_no_solution(tmp_path):
    (tmp_path / "bratu.py").write_text(BRATU)
    arguments = [f"problem={tmp_path / 'bratu.py'}", "device=cpu", "optimizer.tolerance=1e-3"]
    process = spawn("train", *arguments, "hydra.run.dir=two", cwd=tmp_path, launcher=torchrun(2))
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors
    assert_same_as_one_process(tmp_path / "two", arguments, tmp_path)


class _Group:
    def __init__(self, rank, size):
        self.rank, self.size = lambda: rank, lambda: size


@pytest.mark.parametrize("ranks", [1, 3, 10, 17])
def test_every_sample_counts_once_even_with_more_ranks_than_samples(ranks):
    shares = [list(Processes(_Group(rank, ranks)).batches(Batch(0, False, 5, 5, 15), 4)) for rank in range(ranks)]
    assert all(shares)
    total = sum(
        torch.arange(batch.start, batch.stop).double() @ batch.shift_weights(torch.device("cpu"))
        for share in shares
        for batch in share
    )
    assert total.tolist() == [15, 17, 19, 21, 23]


LAYERS = """
import torch, torch.distributed as dist, ouu_torch as ouu

dist.init_process_group("gloo")
def gradients(scale, wrap=lambda x: x, **options):
    field = ouu.Matern(variance=torch.nn.Parameter(torch.tensor(0.1).double()))
    layer = ouu.ExpectedLoss(ouu.Problem(ouu.unit_box(2, 2), field, 1.0), samples=1, shifts=4, **options)
    control = torch.full((81,), scale, dtype=torch.float64, requires_grad=True)
    model = wrap(layer)
    model(control).backward()
    return control.grad, field.variance.grad

# Five ranks share four samples a level.
for shared, alone in zip(gradients(5.0, group=dist.group.WORLD), gradients(5.0)):
    assert torch.allclose(shared, alone, rtol=1e-12, atol=0)
# Without a group the layer is local, and DistributedDataParallel averages over the ranks' own inputs.
own, averaged = gradients(1.0 + dist.get_rank(), torch.nn.parallel.DistributedDataParallel)
assert torch.equal(own, gradients(1.0 + dist.get_rank())[0])
assert torch.allclose(averaged, sum(gradients(1.0 + rank)[1] for rank in range(5)) / 5)
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_the_layer_with_a_group_and_inside_distributed_data_parallel(tmp_path):
    (tmp_path / "layers.py").write_text(LAYERS)
    process = subprocess.run(
        [sys.executable, *torchrun(5), tmp_path / "layers.py"], capture_output=True, text=True, timeout=200
    )
    assert process.returncode == 0, process.stderr
