import numpy as np
import pytest
import scipy.stats
import torch

import ouu_torch as ouu
from ouu_torch.points import cbc
from ouu_torch.points.lattice import SHIPPED_VECTOR, GeneratingVector, LatticePoints
from ouu_torch.points.random import RandomPoints
from ouu_torch.points.sobol import SobolPoints

CPU = torch.device("cpu")
VECTOR = GeneratingVector.read(SHIPPED_VECTOR)
KINDS = {
    "lattice": lambda *args: LatticePoints(*args, CPU, VECTOR),
    "sobol": lambda *args: SobolPoints(*args, CPU),
    "random": lambda *args: RandomPoints(*args, CPU),
}


def uniform(points, count, shift=0):
    return torch.special.ndtr(points.normals(np.arange(count), np.full(count, shift))).numpy()


def squared_error(vector, weights, count):
    x = np.outer(np.arange(count), vector) % count / count
    return (1 + weights * (x * x - x + 1 / 6)).prod(1).mean() - 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_does_not_depend_on_its_batch(kind):
    together = KINDS[kind](5000, 3, (7, 0, 0)).normals(np.array([0, 5, 5, 900]), np.array([1, 0, 2, 1]))
    alone = KINDS[kind](5000, 3, (7, 0, 0)).normals(np.array([5]), np.array([2]))
    other_seed = KINDS[kind](5000, 3, (8, 0, 0)).normals(np.array([5]), np.array([2]))
    assert torch.equal(together[2], alone[0])
    assert not torch.equal(alone, other_seed)


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_in_millions_of_dimensions_is_standard_normal(kind):
    normals = KINDS[kind](2_000_000, 2, (0, 0, 0)).normals(np.array([3, 3]), np.array([0, 1])).numpy()
    assert np.isfinite(normals).all()
    assert scipy.stats.kstest(normals[0, ::10], "norm").pvalue > 1e-3
    assert abs(np.corrcoef(normals)[0, 1]) < 4 / 2_000_000**0.5


@pytest.mark.parametrize("count", [2, 64, 512])
def test_every_prefix_of_two_to_the_k_points_is_a_shifted_lattice(count):
    points = uniform(KINDS["lattice"](4000, 2, (0, 0, 0)), count)
    integers = (points - points[0]) % 1 * count
    assert np.allclose(integers, integers.round(), atol=1e-5)
    integers = integers.round().astype(int) % count
    assert (integers[:, :3600] == np.outer(integers[:, 0], VECTOR.entries) % count).all()
    assert (np.sort(integers, axis=0) == np.arange(count)[:, None]).all()  # Appended entries are odd too.


def test_sobol_points_form_a_net():
    points = uniform(KINDS["sobol"](50, 2, (0, 0, 0)), 256)
    assert (np.sort((256 * points).astype(int), axis=0) == np.arange(256)[:, None]).all()
    for bits in range(9):
        boxes = (points[:, :2] * [2**bits, 2 ** (8 - bits)]).astype(int)
        assert len(np.unique(boxes, axis=0)) == 256


@pytest.mark.parametrize(
    ("kind", "rates"), [("lattice", (-2.2, -1.4)), ("sobol", (-2.4, -1.4)), ("random", (-1.15, -0.85))]
)
def test_error_in_a_lognormal_mean_falls_at_the_expected_rate(kind, rates):
    weights, counts = 0.5 / torch.arange(1.0, 21).double() ** 1.5, 2 ** np.arange(4, 13)
    points, exact = KINDS[kind](20, 64, (0, 0, 0)), (weights.square().sum() / 2).exp()
    values = torch.stack([(points.normals(np.arange(4096), np.full(4096, r)) @ weights).exp() for r in range(64)])
    errors = [(values[:, :count].mean(1) - exact).square().mean() for count in counts]
    assert rates[0] < np.polyfit(np.log(counts), np.log(errors), 1)[0] < rates[1]


def test_fast_search_equals_a_search_by_brute_force():
    weights, counts = cbc.shipped_weights(5), [8, 16, 32, 64, 128]
    vector = cbc.search(weights, max_power=7)
    for j in range(1, 5):
        candidates = np.arange(1, 64, 2)
        errors = np.array([[squared_error([*vector[:j], z], weights[: j + 1], n) for n in counts] for z in candidates])
        scores = dict(zip(candidates, (errors / errors.min(0)).sum(1), strict=True))
        assert scores[vector[j]] == pytest.approx(min(s for z, s in scores.items() if z not in vector[:j]))


def test_shipped_vector_is_complete_and_beats_random_ones():
    assert (len(set(VECTOR.entries)), VECTOR.capacity) == (3600, 2**20)
    weights, generator = cbc.shipped_weights(100), np.random.default_rng(0)
    for count in (64, 1024, 8192):
        others = [squared_error(generator.integers(2**20, size=100) | 1, weights, count) for _ in range(9)]
        assert squared_error(VECTOR.entries[:100], weights, count) < 0.8 * np.median(others)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", ["  1   1\r\n  2  433\r\n  3  301\r\n", "# lattice\n3 # s\n1048576 # n\n\n1\n433\n301"]
)
def test_both_file_formats_are_read(tmp_path, text, encoding):
    (tmp_path / "z.txt").write_bytes(text.encode(encoding))
    vector = GeneratingVector.read(tmp_path / "z.txt")
    assert (vector.entries.tolist(), vector.capacity) == ([1, 433, 301], 2**20)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("3\n1024\n1\n433\n", "no complete"),
        ("1 1\n2 432\n", "odd"),
        ("1 1\n2 4.5\n", "line 2"),
        ("", "no complete"),
    ],
)
def test_a_bad_vector_file_is_refused(tmp_path, text, cause):
    (tmp_path / "z.txt").write_text(text)
    with pytest.raises(ouu.InputError, match=cause):
        GeneratingVector.read(tmp_path / "z.txt")
