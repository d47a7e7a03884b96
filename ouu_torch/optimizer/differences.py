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

_EXACT_SIZE = 160  # Of a control whose Hessian is found in full.
_RANK = 48  # Of the Hessian of a larger one.
_WORK = 64  # For one Hessian, in samples on the finest level.


class DifferenceCurvature(Curvature):
    """It needs only first derivatives. Negative curvatures count by their size, so that a step never seeks a saddle."""

    def __init__(self, program: Program) -> None:
        self._program, self._weights = program, program.control_space.weights.numpy()
        self._lower, self._upper = program.bounds
        self._free = np.flatnonzero((self._weights > 0) & (self._lower < self._upper))

    def sensitivity(self, control: Tensor, alpha: float, is_factored_often: bool) -> Sensitivity:
        if self._program.loss_parts and len(self._free):
            accuracy = max(self._program.model.accuracy(), 100 * torch.finfo(self._program.model.workspace.dtype).eps)
            for share in (1.0, 1e-3, 1e-6):  # At no control, nothing tells the control's units.
                with contextlib.suppress(SampleFailure):
                    return DenseSensitivity(self._root(control.numpy(), share * accuracy ** (1 / 3)))
        return DenseSensitivity(np.empty((0, len(control))))

    def _root(self, control: np.ndarray, share: float) -> np.ndarray:
        """R with RᵀR = |H| on all controls, or on those that one step of the power method finds stiffest."""
        free, scales = self._free, np.sqrt(self._weights[self._free, None])
        if len(free) <= _EXACT_SIZE:
            basis = np.eye(len(free))
        else:
            guess = np.random.default_rng(0).standard_normal((len(free), _RANK))
            basis = scipy.linalg.qr(self._products(control, share, guess / scales) / scales, mode="economic")[0]
        hessian = basis.T @ (self._products(control, share, basis / scales) / scales)
        curvatures, axes = scipy.linalg.eigh((hessian + hessian.T) / 2)
        root = np.zeros((len(curvatures), len(control)))
        root[:, free] = (scales * basis @ axes * np.sqrt(np.abs(curvatures))).T
        return root

    def _products(self, control: np.ndarray, share: float, directions: np.ndarray) -> np.ndarray:
        """H times `directions` (free numbers, D). Steps are a `share` of the control, and stay within the bounds."""
        reach = share * np.minimum(np.abs(control).max() or 1.0, self._upper - self._lower)
        lengths = 1 / np.abs(directions / reach[self._free, None]).max(axis=0)
        controls = np.tile(control.clip(self._lower + reach, self._upper - reach), (1 + len(lengths), 1))
        controls[1:, self._free] += (lengths * directions).T
        derivatives = self._derivatives(torch.from_numpy(controls))[:, self._free]
        return (derivatives[1:] - derivatives[0]).T / lengths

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
