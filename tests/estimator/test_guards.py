import pytest
import torch

from ouu_torch.estimator.sums import Estimator, Rules, SavedSums, Sums

SIGNS = torch.tensor([[1.0, -1.0] * 5], dtype=torch.float64)


class Cancelling:
    """Under ten shifts the first point gives ±1, and the second undoes it, so that two points show no variance."""

    def sums(self, level, coupled, start, stop):
        return Sums({"loss": sum((-1) ** point * SIGNS for point in range(start, stop))}, {})

    def squared_error(self, level, deviations):
        return deviations["loss"] ** 2


def test_a_variance_that_vanishes_by_chance_is_not_believed():
    estimator = Estimator(Cancelling(), {0: 1}, Rules(fastest_decay=3.0))
    first = (1 / 9) * (9 / 7)
    assert (estimator.rmse**2, float(estimator.scalar_rmse("loss")) ** 2) == pytest.approx((first, first))
    estimator.extend(0, 2)
    restored = Estimator(Cancelling(), {0: 2}, Rules(fastest_decay=3.0), SavedSums.of(estimator.state_dict()))
    for own in (estimator, restored):
        assert (own.rmse**2, float(own.scalar_rmse("loss")) ** 2) == pytest.approx((first / 3, first / 2))


def test_without_guards_it_is():
    estimator = Estimator(Cancelling(), {0: 1})
    estimator.extend(0, 2)
    assert estimator.rmse == estimator.scalar_rmse("loss") == 0
