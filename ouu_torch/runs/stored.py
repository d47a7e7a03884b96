"""Open what an earlier release stored. No other module knows of the old formats.

An old state gets today's structure, and its entry `inherited` gets the options that bring back its samples.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ouu_torch.discretization.inputs import level_grids
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.errors import InputError
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.nests import mapped
from ouu_torch.problems.equation_forward import EquationForward
from ouu_torch.problems.statement import Statement
from ouu_torch.statement.distributions import GaussianField
from ouu_torch.statement.domain import Meshes

FORMAT_VERSION = 3

State = dict[str, Any]
"""Plain data and tensors, which `torch.load` opens with `weights_only=True`."""

_OF_FORMAT_2: dict[str, object] = {
    "integrate_goals_as_terms": False,
    "interpolate_coefficient": True,
    "match_mesh": False,
    "adapt_to_samples": False,
}
_OF_CIRCULANT: dict[str, object] = dict.fromkeys(
    ("variance_reduction", "gradient_correction", "guard_fine_levels", "correct_threshold"), False
)
"""In format 2, `sampler`=circulant meant these too."""
_OF_FORMAT_1 = _OF_CIRCULANT | {
    "resolve_correlation_length": False,
    "average_boundary_values": False,
    "default_tolerance": 1e-5,
    "default_smoothing": 1e-3,
}
_RENAMED = {"generation": "stream", "fresh": "is_fresh", "checks": "validations", "checked": "validation_counts"}


def check_format(version: object, what: str) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{what} has format {version!r}, and this release reads up to {FORMAT_VERSION}. Upgrade ouu_torch."
        )


def reopen(stored: Mapping[str, Any], statement: Statement, what: str) -> State:
    """A run's or an expectation layer's state, in today's format and on the host."""
    check_format(stored["format_version"], what)
    state = mapped(Tensor.cpu, dict(stored))
    if state["format_version"] == 1:
        state = _to_format_2(state, statement)
    if state["format_version"] == 2:
        state = _to_format_3(state, statement)
    return state


def reopen_field(stored: Mapping[str, Any], meshes: Meshes, distribution: FieldDistribution) -> State:
    """A `RandomField`'s state, in today's format."""
    check_format(stored["format_version"], "The state dict")
    state = dict(stored)
    if stored["format_version"] == 1:
        grids = level_grids(meshes, meshes.hierarchy, distribution, MeshOptions(resolve_correlation_length=False))
        state["cells"] = list(grids[-1].cells)
    if stored["format_version"] <= 2:
        state["interpolate_coefficient"] = True
    return state


def _to_format_2(state: State, statement: Statement) -> State:
    """Format 1 knew one field, built no levels beneath the user's mesh, and so called that one level 0."""
    beneath = statement.forward.levels_beneath
    fields = {name: x for name, x in statement.inputs.items() if isinstance(x, GaussianField)}
    state = _renumbered(state, beneath) | {"format_version": 2, "edition": 1}
    if "layouts" in state:
        state["fields"] = {name: {"cells": None, "layouts": state["layouts"]} for name in fields}
    if "counters" in state:
        counters = _renumbered(state["counters"], beneath)
        state |= {"damping": counters.pop("damping", 1.0), "counters": counters}
    if "signature" in state:
        settings = dict(state["signature"]["settings"])
        if len(settings["cells"]) == 1 and fields:  # One number stood for all axes.
            settings["cells"] = settings["cells"] * len(next(iter(fields.values())).distribution.cells)
        state["signature"] = state["signature"] | {"settings": settings, "is_partial": True}
    return state


def _to_format_3(state: State, statement: Statement) -> State:
    """Format 2 had an `edition`: the format whose defaults had made its samples."""
    options, edition = (
        state["signature"]["settings"] if "signature" in state else state["options"],
        state.pop("edition"),
    )
    inherited: dict[str, object] = _OF_FORMAT_2 | (_OF_CIRCULANT if options["sampler"] == "circulant" else {})
    forward = statement.forward
    if statement.constraints:
        inherited["gradient_correction"] = False
    if edition == 1 and isinstance(forward, EquationForward):
        inherited |= _OF_FORMAT_1 | {"first_level": forward.levels_beneath}
        has_risks = statement.risk is not None or any(own.measure is not None for own in statement.constraints)
        if has_risks or forward.terms.dirichlet or forward.setting.boundary.values.any():
            inherited["integrate_constant"] = False
        if forward.setting.observed_cells is not None and "descent" in state:
            state["descent"] = None  # Its steps were in the variables of another preconditioner.
    if "sums" in state:
        state.setdefault("halves", {})
        state["alone"] = {}
    if "generation" in state:
        state["stream"] = state.pop("generation")
    if "counters" in state:
        state["training"] = _training(
            state, is_smooth=forward.box is None and not statement.sparsity and not statement.constraints
        )
    return state | {"format_version": 3, "inherited": inherited, "importance": None}


def _training(state: State, is_smooth: bool) -> State:
    """Format 1 had another optimizer for bounds, of which there is nothing to keep."""
    training = {_RENAMED.get(name, name): value for name, value in state["counters"].items()}
    correction, optimizer = state.get("anchor"), state.get("proximal")
    if correction is not None:
        correction = {"slope" if name == "tilt" else name: value for name, value in correction.items()}
        correction |= {"changes": {}, "constraints": None, "importance": None}
    if optimizer is not None and optimizer["damping"] is None:  # It had not yet begun.
        optimizer = None
    if is_smooth:
        descent = state.get("descent")
        if descent is not None:
            history = descent["lbfgs"]["state"].get(0, {})
            descent = {name: descent[name] for name in ("damping", "origin", "offset", "scale", "w")} | {
                "history": history
            }
        optimizer = {"damping": state.get("damping", 1.0), "descent": descent, "memory": None}
    return training | {
        "tolerance": state["tolerance"],
        "correction": correction,
        "optimizer": optimizer,
        "importance": None,
        "chosen": None,
    }


def _renumbered(state: Mapping[str, Any], beneath: int) -> State:
    result = dict(state)
    for name in state.keys() & {"counts", "sums", "curves"}:
        result[name] = {level + beneath: value for level, value in state[name].items()}
    return result
