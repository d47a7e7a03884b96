"""A stochastic program: all that the estimator and the optimizer see of a user's problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.estimator.penalty import Penalty
from ouu_torch.model.base import Model
from ouu_torch.model.curvature import Curvature
from ouu_torch.model.functional import Functional
from ouu_torch.model.inputs import Field
from ouu_torch.model.preintegration import Preintegrated
from ouu_torch.model.space import ControlSpace
from ouu_torch.model.tracking import TrackingError
from ouu_torch.nests import tensors_in
from ouu_torch.risks.quantile import Measure
from ouu_torch.sampling.options import SamplingOptions


@dataclass(frozen=True, eq=False)
class Inequality:
    """A constraint: for each of the functional's components, its `measure` is at most `at_most`."""

    functional: Functional
    at_most: Tensor
    measure: Measure
    times: np.ndarray | None = None  # Those over which the functional's first axis runs, if any.


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize J(z) = risk(loss) + penalty(z) within the `box` and under the `constraints`.

    Attributes:
        box: the lower and upper bounds (m,), if there are any.
        curvature: what the model knows of the loss's Hessian, if anything.
        importance_field: the field whose low values are drawn more often, until samples have chosen otherwise.
        has_densities: whether it is a topology optimization, in which many designs are nearly as good as the best.
    """

    model: Model
    loss: Functional
    risk: Measure
    penalty: Penalty
    constraints: tuple[Inequality, ...] = ()
    box: tuple[Tensor, Tensor] | None = None
    curvature: Curvature | None = None
    importance_field: str | None = None
    has_densities: bool = False

    @property
    def control_space(self) -> ControlSpace:
        return self.model.description.controls

    @property
    def functionals(self) -> list[Functional]:
        return [self.loss, *(own.functional for own in self.constraints)]

    @property
    def measures(self) -> list[Measure]:
        """One for each of the `functionals`."""
        return [self.risk, *(own.measure for own in self.constraints)]

    @property
    def sizes(self) -> list[int]:
        """The numbers of their components."""
        return [own.shape.numel() for own in self.functionals]

    @cached_property
    def at_most(self) -> Tensor:
        """For each of the constraints' K components, (K,)."""
        bounds = [torch.empty(0, dtype=torch.float64, device="cpu")]
        for own in self.constraints:
            try:
                bounds.append(own.at_most.detach().expand(own.functional.shape).flatten())
            except RuntimeError:
                raise InputError(
                    f"{own.functional.name} has the shape {tuple(own.functional.shape)}, and its `at_most` has "
                    f"{tuple(own.at_most.shape)}. Give one number, or one for each component."
                ) from None
        return torch.cat(bounds)

    @property
    def loss_parts(self) -> list[Functional]:
        return list(self.loss.parts)

    @property
    def tracking(self) -> TrackingError | None:
        return next((part for part in self.loss_parts if isinstance(part, TrackingError)), None)

    @property
    def only_tracks(self) -> bool:
        """Whether the loss has no part but the tracking error, and so is never negative."""
        return all(isinstance(part, TrackingError) for part in self.loss_parts)

    @property
    def has_risks(self) -> bool:
        """Whether a measure is no plain mean, so that an evaluation must first see all its samples."""
        return any(measure is not None for measure in self.measures)

    @property
    def is_learnt(self) -> bool:
        """Whether a sample's functionals depend on a tensor that needs a gradient, other than the control."""
        description, tensors = self.model.description, list[Tensor]()
        for source in description.inputs.values():
            tensors += (
                [source.distribution.std, source.distribution.lengths] if isinstance(source, Field) else source.affine
            )
        tensors += tensors_in([own.tensors(description.finest) for own in self.functionals])
        return description.is_learnt or any(tensor.requires_grad for tensor in tensors)

    @property
    def is_smooth(self) -> bool:
        return self.box is None and not self.penalty.sparsity and not self.constraints

    @property
    def is_quadratic(self) -> bool:
        """Whether each sample's loss is a convex quadratic of the control, and there is no cost."""
        return self.model.description.is_affine and self.only_tracks and not self.penalty.has_cost

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The `box`, which is infinite if there is none."""
        unbounded = np.full(len(self.control_space.weights), np.inf)
        return (-unbounded, unbounded) if self.box is None else (self.box[0].numpy(), self.box[1].numpy())

    def within_bounds(self, control: Tensor) -> Tensor:
        return control if self.box is None else control.clamp(*(bound.to(control.device) for bound in self.box))

    def with_less_variance(self, options: SamplingOptions) -> "Program":
        """With preintegration and importance sampling, where they hold. No sample is then one of the loss itself."""
        scaling = self.model.description.scaling
        if scaling is None or self.constraints or not self.only_tracks:
            return self
        model = Preintegrated(self.model) if options.integrate_constant else self.model
        return replace(self, model=model, importance_field=scaling.field if options.variance_reduction else None)
