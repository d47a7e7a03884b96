"""Faults of an equation that are reported where the problem is made, and not in the first run."""

import warnings

import numpy as np
import torch

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.geometry.sites import Sites
from ouu_torch.model.binding import TIME
from ouu_torch.problems.equation_forward import EquationForward
from ouu_torch.problems.system_forward import SystemForward
from ouu_torch.problems.transient_forward import TransientForward
from ouu_torch.statement.actuation import AlongBoundary
from ouu_torch.statement.coupling import coupled
from ouu_torch.statement.data import Data
from ouu_torch.statement.density import Densities
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.equation import Equation, has_default_source
from ouu_torch.statement.residual import CELLS
from ouu_torch.statement.several import ByName
from ouu_torch.statement.smoothing import warn_if_smoothed
from ouu_torch.statement.terms import DataTerm


def check_forward(
    forward: EquationForward, inputs: dict[str, RandomInput], target: Data | None, equation: Equation | None
) -> None:
    warn_if_smoothed(forward.terms, forward.term_inputs(inputs), forward.setting.meshes.finest)
    _check_data(forward, target)
    _check_actuation(forward)
    if isinstance(forward, TransientForward) and equation is not None:
        _check_time(forward, equation)


def check_system(forward: SystemForward, inputs: dict[str, RandomInput], target: Data | None) -> None:
    for member in forward.members.values():
        warn_if_smoothed(member.terms, member.term_inputs(inputs), forward.setting.meshes.finest)
        _check_data(member, None)
    for data in target.parts.values() if isinstance(target, ByName) else ():
        _check_data(forward, data.at_times(np.array([forward.timing.time.end])))
    for name, actuation in forward.whole.spatial.items():
        if isinstance(actuation, Densities) and actuation.radius <= (spacing := actuation.spacing):
            message = (
                f"The `radius` of the density is {actuation.radius:g}, and its elements are {spacing:.3g} apart, so "
                "nothing is filtered and the design may be a checkerboard. Raise it, or `levels`."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
        is_meant = forward.whole.has_named_actuators or isinstance(actuation, Densities)
        if is_meant and coupled(name) not in forward.depends:
            message = (
                f"No term takes the actuator {name!r}, so it changes no state. Name it, as in lambda {name}: {name}."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
        placed = (own for member in forward.members.values() for own in member.terms.placed())
        if isinstance(actuation, AlongBoundary) and any(at == CELLS and coupled(name) in x.depends for at, x in placed):
            raise InputError(f"`{name}` is on the boundary, so only a `flux`, a `traction` or `dirichlet` can take it.")


@torch.no_grad()
def _check_data(forward: EquationForward, target: Data | None) -> None:
    named = forward.setting.meshes.finest
    sources = [x.term.data for x in forward.terms.loads if x.place == CELLS and isinstance(x.term, DataTerm)]
    for data, inside in ((target, forward.setting.observed_cells), *((x, None) for x in sources)):
        if data is not None:
            data.at(Sites.nodes(named) if data.is_piecewise_linear else Sites.quadrature(named, inside))


def _check_actuation(forward: EquationForward) -> None:
    if not isinstance(forward.setting.actuation, AlongBoundary):
        return
    terms = forward.terms
    places = {place for place, term in terms.placed() if "control" in term.depends}
    if not places or CELLS in places or terms.gain:
        raise InputError(
            "A control on the boundary must be taken by the equation's `flux` or `dirichlet`, and by no other term: "
            'Equation(flux={"left": lambda control: control}).'
        )


def _check_time(forward: TransientForward, equation: Equation) -> None:
    terms, start = forward.terms, forward.terms.initial_state
    if terms.storage is None and TIME not in terms.depends and forward.timing.schedule is None:
        message = "The equation has no `storage`, so its state is the same at all times. For ∂u/∂t, give storage=1.0."
        warnings.warn(message, InputWarning, stacklevel=4)
    if start is not None and "control" in start.depends and terms.gain and has_default_source(equation):
        message = (
            "The control is in the `initial_state`, and by default it is the `source` too. Give source=0.0, or if both "
            "are meant, source=lambda control: control."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
