"""Data that cannot be meant gets a warning, and a request that cannot be met is refused at once."""

import math
import resource

import numpy as np
import pytest
import torch
from rasters import state_at

import ouu_torch as ouu
from ouu_torch import memory

SITE = [(512000, 513000), (5800000, 5801000)]
BOREHOLES = np.array([(512300, 5800300), (512700, 5800700)])


def mean_field(domain, field):
    layer = ouu.RandomField(domain, field)
    return layer(torch.zeros(layer.dimension, dtype=torch.float64)).log()


def conditioned(points):
    return mean_field(ouu.box(SITE, cells=10, levels=2), ouu.Matern(1.5, 1.0, 300.0, measurements=(points, [2.0, 2.0])))


def test_measurements_on_the_site_or_beside_it_are_taken_silently():
    assert conditioned(BOREHOLES).max() == pytest.approx(2, abs=0.1)
    assert conditioned(np.add(BOREHOLES, (800, 0))).max() > 1


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (BOREHOLES[:, ::-1].copy(), "swapped"),
        (BOREHOLES / 1000, "1,000 times as large"),
        ([(9.2, 52.3), (9.21, 52.31)], "far from the mesh at 2 of 2"),
        ([(512300, 5800300), (51270, 5800700)], "far from the mesh at 1 of 2"),
    ],
)
def test_measurements_off_the_site_get_a_warning(points, cause):
    with pytest.warns(ouu.InputWarning, match=f"`measurements`.*{cause}"):
        conditioned(points)


def test_twin_boreholes_that_swing_the_mean_get_a_remedy_that_works():
    table = ([(0.25, 0.5), (0.251, 0.5), (0.8, 0.33)], [0.7, 0.2, -0.4])
    prior = {"nu": 1.5, "variance": 1, "correlation_length": 0.3, "measurements": table}
    with pytest.warns(ouu.InputWarning, match="`measurement_std`, such as 0.25"):
        mean_field(ouu.unit_box(2, 3), ouu.Matern(**prior))
    assert mean_field(ouu.unit_box(2, 3), ouu.Matern(**prior, measurement_std=0.25)).abs().max() < 1


def test_too_many_measurements_are_refused():
    points = np.random.default_rng(0).random((10_000, 2))
    with pytest.raises(ouu.InputError, match=r"10,000 `measurements`.*`mean`"):
        mean_field(ouu.unit_box(2, 3), ouu.Matern(measurements=(points, points[:, 0]), measurement_std=0.1))


def disk():
    k = np.arange(48)
    points = np.vstack([[0, 0], np.c_[np.cos(k * math.pi / 24), np.sin(k * math.pi / 24)]])
    return ouu.mesh_domain((points, np.c_[0 * k, 1 + k, 1 + (k + 1) % 48]), 3)


def test_a_probe_on_a_curved_wall_is_moved_onto_the_mesh():
    """With -Δu = 1 and ∂u/∂n = -u, u is 1/2 on the unit circle."""
    between_nodes = np.array([math.cos(math.pi / 48), math.sin(math.pi / 48)])
    cooled = {(lambda x: x[:, 0] > -2): lambda u: -u}
    assert state_at(disk(), between_nodes.tolist(), 1.0, flux=cooled) == pytest.approx(0.5, rel=0.01)
    with pytest.raises(ouu.InputError, match="does not cover"):
        state_at(disk(), (1.02 * between_nodes).tolist(), 1.0, flux=cooled)


def test_a_probe_beyond_a_straight_wall_is_refused():
    with pytest.raises(ouu.InputError, match="does not cover"):
        state_at(ouu.unit_box(2, 2), (1.002, 0.1))


@pytest.mark.parametrize("law", [lambda size: ouu.Uniform(1, 2, size=size), lambda size: ouu.Normal(size=size)])
@pytest.mark.parametrize("size", [10**12, 10**400])
def test_a_huge_size_is_refused(law, size):
    with pytest.raises(ouu.InputError, match="`size`"):
        law(size)


def test_a_huge_number_of_shifts_is_refused():
    with pytest.raises(ouu.InputError, match="`shifts`"):
        ouu.estimate(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), 0.0), 1.0, shifts=10**9)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_the_limits_of_the_process_count(kind, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (10**9, -1) if asked == kind else (-1, -1))
    with pytest.raises(ouu.InputError, match=r"process is limited to.*`levels`"):
        ouu.unit_box(2, 9)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/slurm/job", {"slurm/job/memory.max": "max", "slurm/memory.max": 3000}),
        ("0::/", {"memory.max": 3000}),
        ("5:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 3000, "other/memory.max": 5}),
    ],
)
def test_the_lowest_limit_of_the_control_groups_counts(membership, limits, tmp_path):
    for name, content in {"cgroup": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.cgroup_memory(tmp_path / "cgroup", tmp_path) == 3000
