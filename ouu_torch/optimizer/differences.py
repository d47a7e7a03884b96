"""The nominal Hessian from differences of gradients, for a model that knows nothing of its curvature."""

import contextlib

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ouu_torch.estimator.program import Program
from ouu_torch.model.curvature import Curvature, DenseSensitivity, Sensitivity
from ouu_torch.model.inputs import MeanDraw
from ouu_torch.model.solution import SampleFailure, Samples

_SMALL_SIZE = 160  # Of a control whose Hessian is always found in full.
_LARGE_SIZE = 1024  # Of one for which that is done if a low rank does not suffice.
_RANK = 48
_LINEAR_CHANGE = 0.03  # Of the gradient. Over a step that changes it more, the Hessian may be far from constant.
_WORK = 64  # For one Hessian, in samples on the finest level.


class _FullSensitivity(DenseSensitivity):
    """A whole Hessian. Its diagonal tells the units of each of the control's numbers."""

    def scales(self, weights: np.ndarray) -> np.ndarray:
        diagonal = np.square(self._root).sum(0)
        return np.where(diagonal > 0, diagonal, super().scales(weights))


class DifferenceCurvature(Curvature):
    """It needs only first derivatives. Negative curvatures count by their size, so that a step never seeks a saddle."""

    def __init__(self, program: Program) -> None:
        self._program, self._weights = program, program.control_space.weights.numpy()
        self._lower, self._upper = program.bounds
        self._free = np.flatnonzero((self._weights > 0) & (self._lower < self._upper))

    def sensitivity(self, control: Tensor, alpha: float, is_factored_often: bool) -> Sensitivity:
        if self._program.loss_parts and len(self._free):
            accuracy = max(self._program.model.accuracy(), 100 * torch.finfo(self._program.model.workspace.dtype).eps)
            for share in (1.0, 1e-3, 1e-6):
                with contextlib.suppress(SampleFailure):
                    return self._sensitivity(control.numpy(), share * accuracy ** (1 / 3), alpha)
        return DenseSensitivity(np.empty((0, len(control))))

    def _sensitivity(self, control: np.ndarray, share: float, alpha: float) -> Sensitivity:
        """On all controls, or on those that one step of the power method finds stiffest."""
        size, scales = len(self._free), np.sqrt(self._weights[self._free, None])
        if size > _SMALL_SIZE:
            guess = np.random.default_rng(0).standard_normal((size, _RANK))
            basis = scipy.linalg.qr(self._products(control, share, guess / scales) / scales, mode="economic")[0]
            hessian = basis.T @ (self._products(control, share, basis / scales) / scales)
            curvatures = scipy.linalg.svdvals(hessian)
            if size > _LARGE_SIZE or curvatures[-1] <= max(10 * alpha, 1e-5 * curvatures[0]):
                return DenseSensitivity(self._embedded(_root(hessian) @ (scales * basis).T))
        return _FullSensitivity(self._embedded(_root(self._products(control, share, np.eye(size)))))

    def _embedded(self, root: np.ndarray) -> np.ndarray:
        """With columns of zeros for the numbers that are not free."""
        whole = np.zeros((len(root), len(self._weights)))
        whole[:, self._free] = root
        return whole

    def _products(self, control: np.ndarray, share: float, directions: np.ndarray) -> np.ndarray:
        """H times `directions` (free numbers, D). Steps are a `share` of the control, and stay within the bounds."""
        for _ in range(4):
            reach = share * np.minimum(np.abs(control).max() or 1.0, self._upper - self._lower)
            lengths = 1 / np.abs(directions / reach[self._free, None]).max(axis=0)
            controls = np.tile(control.clip(self._lower + reach, self._upper - reach), (1 + len(lengths), 1))
            controls[1:, self._free] += (lengths * directions).T
            derivatives = self._derivatives(torch.from_numpy(controls))[:, self._free]
            changes, size = derivatives[1:] - derivatives[0], np.abs(derivatives[0]).max()
            if control.any() or not size or np.abs(changes).max() <= _LINEAR_CHANGE * size:
                break
            share /= 1e3  # At no control, only the gradient's change tells the control's units.
        return changes.T / lengths

    def _derivatives(self, controls: Tensor) -> np.ndarray:
        """Of the loss with every input at its mean, (C, m)."""
        model, loss, space = self._program.model, self._program.loss, self._program.control_space
        level, gradients = self._level(len(controls)), []
        draw = MeanDraw(model.description.inputs, model.workspace.like, level)
        for some in controls.split(model.batch_size([level], 1)):
            samples = Samples(level, draw, model.parameters(level), model.forcing(some)[level])
            gradients.append(model.evaluate(samples, [loss], [loss.tensors(level)]).values_and_gradients()[1])
        return space.gram.vector(space.telescope({level: torch.cat(gradients)[..., 0].double().cpu()})).numpy()

    def _level(self, solves: int) -> int:
        """The finest that is cheap enough, of those that see all of the control."""
        levels, grams = self._program.model.description.levels, self._program.control_space.grams
        whole = [level for level, gram in enumerate(grams) if gram.matrix.shape == grams[-1].matrix.shape]
        return max(
            (level for level in whole if solves * levels[level].work <= _WORK * levels[-1].work), default=whole[0]
        )


def _root(hessian: np.ndarray) -> np.ndarray:
    """R with RᵀR = |H|. It is scaled to a unit diagonal first, so that rounding spares numbers in small units."""
    units = np.sqrt(np.abs(hessian.diagonal()))
    units = np.maximum(units, np.abs(hessian).max(axis=0) / (units.max() or 1.0))
    units = np.where(units > 0, units, 1.0)
    curvatures, axes = scipy.linalg.eigh((hessian + hessian.T) / 2 / units / units[:, None])
    return (axes * np.sqrt(np.abs(curvatures))).T * units
