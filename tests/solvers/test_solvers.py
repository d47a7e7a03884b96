import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from common import discretization, problem, random, skfem_matrices
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ouu_torch as ouu
from ouu_torch.benchmark.timing import threads
from ouu_torch.native.kernel import _parallel_for
from ouu_torch.solvers import krylov, make_solver

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _two_threads():
    """The kernels' parallel path, whatever the environment sets."""
    with threads(2):
        yield


def make(name, domain):
    return make_solver(name, discretization(ouu.Problem(domain, ouu.Matern(), 0.0)).finest.stiffness, CPU)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(
    cells=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    levels=st.integers(1, 4),
    samples=st.integers(1, 19),
    contrast=st.floats(0, 2),
)
def test_solutions_equal_scipys(solver, cells, levels, samples, contrast):
    domain = ouu.box([(0, 1)] * len(cells), cells, min(levels, 2) if len(cells) == 3 else levels)
    coefficient = (contrast * random(len(domain.cells), samples)).exp()
    load = random(2, len(domain.points), samples, seed=1)
    state = make(solver, domain).diffusion_system(coefficient).solve(load)
    stiffness, _, boundary = skfem_matrices(domain.points.numpy(), domain.cells.numpy(), coefficient[:, -1])
    free = np.setdiff1d(np.arange(len(domain.points)), boundary)
    assert not state[:, boundary].any()
    if len(free):
        expected = scipy.sparse.linalg.spsolve(stiffness[free][:, free], load[1, free, -1].numpy())
        assert np.abs(state[1, free, -1].numpy() - expected).max() < 1e-8 * np.abs(expected).max()


def test_solvers_agree_on_a_mesh_with_wide_supernodes(solver):
    domain = ouu.unit_box(2, 5)
    coefficient, load = random(len(domain.cells), 9).exp(), random(len(domain.points), 1)
    state = make(solver, domain).diffusion_system(coefficient).solve(load)
    stiffness, _, boundary = skfem_matrices(domain.points.numpy(), domain.cells.numpy(), coefficient[:, -1])
    assert np.abs(np.delete(stiffness @ state[:, -1].numpy() - load[:, 0].numpy(), boundary)).max() < 1e-8


def test_kernels_run_on_torchs_threads():
    assert _parallel_for() is not None
    with threads(1):
        alone = _checksum()
    assert _checksum() == alone


def test_gradcheck_to_second_order(solver):
    domain = ouu.box([(0, 1), (0, 1)], (3, 2), 2)
    backend, boundary = make(solver, domain), random(len(domain.points), 1, seed=2)
    inputs = (
        random(len(domain.cells), 2).exp().requires_grad_(),
        random(2, len(domain.points), 1).requires_grad_(),
    )

    def solve(coefficient, load):
        return backend.diffusion_system(coefficient).solve(load, boundary)

    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_backward_reuses_the_prepared_matrices(solver, monkeypatch):
    domain = ouu.unit_box(2, 2)
    backend, coefficient = make(solver, domain), random(len(domain.cells), 3).exp().requires_grad_()
    state = backend.diffusion_system(coefficient).solve(random(len(domain.points), 1))
    monkeypatch.setattr(type(backend), "prepare", None)
    state.square().sum().backward()
    # The state scales as 1/a, so by Euler's theorem a·∂/∂a = −2.
    assert (coefficient * coefficient.grad).sum().item() == pytest.approx(-2 * state.square().sum().item())


@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200])
def test_zero_tiny_and_huge_loads(solver, size):
    domain = ouu.unit_box(2, 3)
    system, load = (
        make(solver, domain).diffusion_system(random(len(domain.cells), 2).exp()),
        random(len(domain.points), 1),
    )
    assert torch.allclose(system.solve(size * load), size * system.solve(load), rtol=0, atol=1e-9 * size)


def test_cg_reports_that_it_did_not_converge(monkeypatch):
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 2)
    with pytest.raises(ouu.NumericalError, match=r"did not converge.*cholesky"):
        ouu.estimate(problem(4), 1.0, 1e-3, solver="cg")


def test_auto_picks_by_size_and_device():
    cube = [level.stiffness for level in discretization(problem(4, dim=3)).levels]
    names = [type(make_solver("auto", level, CPU)).__name__ for level in (cube[1], cube[3])]
    assert names == ["Cholesky", "Krylov"]
    on_gpu = [type(make_solver("auto", level, torch.device("cuda"), 1e9)).__name__ for level in (cube[1], cube[3])]
    assert on_gpu == ["Frontal", "Krylov"]
    with pytest.raises(ouu.InputError, match="CPU only"):
        make_solver("cholesky", cube[1], torch.device("cuda"))


def _checksum(_=None):
    domain = ouu.unit_box(2, 4)
    system = make("cholesky", domain).diffusion_system(random(len(domain.cells), 40).exp())
    return system.solve(random(len(domain.points), 1)).numpy().sum()


def test_kernels_are_safe_under_user_threads():
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(_checksum, range(8))) == {_checksum()}


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_kernels_are_safe_in_forked_data_loaders():
    expected = _checksum()
    loader = torch.utils.data.DataLoader(
        [0, 1], collate_fn=_checksum, num_workers=1, multiprocessing_context="fork", timeout=60
    )
    assert list(loader) == [expected, expected]
