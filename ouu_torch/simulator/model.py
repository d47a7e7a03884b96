"""A simulator as a `Model`."""

import contextlib
from collections.abc import Collection, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import placed, upload
from ouu_torch.discretization.calculus import Calculus
from ouu_torch.discretization.input_values import InputPlaces, as_argument
from ouu_torch.discretization.inputs import model_inputs
from ouu_torch.discretization.level_mesh import ReceivedMeshes
from ouu_torch.discretization.mass import mass_matrices
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.discretization.places import Place, all_node_places, cell_places
from ouu_torch.errors import InputError
from ouu_torch.model.base import (
    TRIAL_SAMPLES,
    Description,
    Model,
    Resolution,
    Workspace,
    trial_pattern,
    trial_samples,
    trial_variables,
)
from ouu_torch.model.binding import COEFFICIENTS, UserFunction
from ouu_torch.model.inputs import MeanDraw, ModelInput, Variables
from ouu_torch.model.solution import Samples
from ouu_torch.model.space import ControlSpace, Space
from ouu_torch.nests import mapped, tensors_in
from ouu_torch.simulator.checks import TrialDraw, check_simulator
from ouu_torch.simulator.setting import SimulatorSetting
from ouu_torch.simulator.simulator import work_of
from ouu_torch.simulator.solution import BROADCASTING, SimulatorSolution
from ouu_torch.statement.distributions import FieldOfVariables, GaussianField, RandomInput
from ouu_torch.statement.given import Given, given_names
from ouu_torch.statement.residual import CELLS, NODES, PlaceKey

_HOST_BYTES = 2**28  # For one batch, with its graph.
_MEMORY_SHARE = 0.25  # The same on a GPU, of its free memory.
_MAX_BATCH = 2**14  # More would not spread Python's own time any thinner.
_BYTES_A_NODE = 200  # A guess at what a solver keeps beside its graph.


class Parameters(NamedTuple):
    """On one level."""

    own: dict[str, Tensor]  # The function's, if it is a module.
    at_nodes: dict[str, Any]  # A Gaussian field's mean (nodes, 1), or as `InputPlaces` has them.


class SimulatorModel(Model):
    """Its controls and its states are the same vectors on every level, with the Euclidean norm."""

    def __init__(
        self,
        setting: SimulatorSetting,
        function: UserFunction,
        inputs: Mapping[str, RandomInput],
        options: MeshOptions,
        workspace: Workspace,
        is_certain: bool,
    ) -> None:
        self.workspace, self._setting, self._function, self._sources = workspace, setting, function, inputs
        self._inputs: Mapping[str, ModelInput] = {name: x for name, x in inputs.items() if isinstance(x, Variables)}
        if (meshes := setting.meshes) is not None:
            self._inputs = model_inputs(inputs, meshes, meshes.hierarchy, options)
            if "masses" not in workspace.cache:
                workspace.cache["masses"] = mass_matrices(meshes.hierarchy)
            self._meshes = ReceivedMeshes(Calculus(meshes.hierarchy, workspace.cache["masses"]), workspace.like)
        self._places = workspace.cache.setdefault(
            "places", InputPlaces(cache(partial(_places, setting, workspace.cache)))
        )
        unplaced = [Parameters(function.tensors, own) for own in self._at_nodes()]
        self._parameters = mapped(lambda x: placed(x, workspace.device, workspace.dtype), unplaced)
        self.description = self._describe(is_certain)
        if not setting.findings.is_checked:
            self._check()

    def parameters(self, level: int) -> Parameters:
        return self._parameters[level]

    def forcing(self, controls: Tensor) -> list[Tensor]:
        return [upload(controls, self.workspace.device, self.workspace.dtype)] * self._setting.levels

    def solve(self, samples: Samples) -> SimulatorSolution:
        solution = self._simulate(samples, self.description.state_shape)
        solution.check_finite()
        if "control" in self._function.depends:
            solution.check_graph()
        return solution

    def batch_size(self, levels: list[int], controls: int, adjoints: int = 1) -> int:
        on_host = self.workspace.device.type == "cpu"
        memory = _HOST_BYTES if on_host else _MEMORY_SHARE * self.workspace.free_memory
        most = min(_MAX_BATCH, self._places.most_samples(list(self._sources.values())))
        return max(1, min(most, int(memory / (controls * adjoints * sum(map(self._bytes_a_sample, levels))))))

    def accuracy(self) -> float:
        return max(1e-12, 100 * torch.finfo(self._setting.findings.dtype).eps)

    def trial_arguments(self, names: Collection[str], level: int, leading: torch.Size) -> dict[str, Any]:
        shapes = {"u": self.description.state_shape, "control": (self._setting.simulator.control_size,)}
        made_up = {name: trial_pattern(k, TRIAL_SAMPLES, *shape) for k, (name, shape) in enumerate(shapes.items())}
        for phase, (name, source) in enumerate(self._sources.items(), len(shapes)):
            if isinstance(source, Variables):
                made_up[name] = trial_variables(source, phase)
            elif not isinstance(source, Given):
                made_up[name] = trial_pattern(phase, TRIAL_SAMPLES, self.description.levels[level].nodes)
        made_up[COEFFICIENTS] = made_up["control"]
        given = {name: trial_samples(x.to(self.workspace.like), leading).clone() for name, x in made_up.items()}
        for name, source in self._sources.items():
            if isinstance(source, Given):
                first = self._parameters[level].at_nodes[name][:1].detach()
                given[name] = as_argument(source, first, leading.numel(), leading)
        return given if self._setting.meshes is None else {"mesh": self._meshes[level].for_call()} | given

    def trial(self, level: int = 0, samples: int = 2, needs_adjoint: bool = False) -> SimulatorSolution:
        """With every input at its mean, at a made-up control within the bounds. It is not checked for NaN."""
        draw, box = MeanDraw(self._inputs, self.workspace.like, level, samples), self._setting.box
        control = trial_pattern(0, 1, self._setting.simulator.control_size)
        parameters = mapped(Tensor.detach, self._parameters[level])

        def simulate(control: Tensor) -> SimulatorSolution:
            forcing = self.forcing(control if box is None else control.clamp(*box))[level]
            return self._simulate(Samples(level, draw, parameters, forcing, needs_adjoint), None)

        try:
            return simulate(control)
        except Exception:  # Whatever the user's code raises for a control that is far from theirs.
            return simulate(0 * control)

    def _check(self) -> None:
        parameters, like = mapped(Tensor.detach, self._parameters[0]), self.workspace.like

        def simulate(controls: Tensor, numbers: list[int], needs_adjoint: bool) -> SimulatorSolution:
            draw = TrialDraw(self._inputs, like, numbers)
            return self._simulate(Samples(0, draw, parameters, self.forcing(controls)[0], needs_adjoint), None)

        with torch.inference_mode(False), torch.no_grad():
            unbounded = torch.full(
                (self._setting.simulator.control_size,), torch.inf, dtype=torch.float64, device="cpu"
            )
            lower, upper = self._setting.box or (-unbounded, unbounded)
            check_simulator(simulate, lower, upper, max(self.accuracy(), 100 * torch.finfo(like.dtype).eps))
        self._setting.findings.is_checked = True

    def _simulate(self, samples: Samples, shape: torch.Size | None) -> SimulatorSolution:
        inputs = partial(self._input_values, samples)

        def simulate(control: Tensor) -> object:
            given = {"level": samples.level, "control": control} | inputs(self._function.depends)
            return self._function.call(given, samples.parameters.own)

        return SimulatorSolution(simulate, samples, inputs, shape)

    def _input_values(self, samples: Samples, names: Collection[str]) -> dict[str, Any]:
        """Those of `names` that are random inputs or given data, each (C·B, ...), or the `mesh`."""
        given: dict[str, Any] = {}
        controls, size = len(samples.forcing), samples.draw.size
        for name in self._sources.keys() & set(names):
            if isinstance(source := self._sources[name], Given):
                values = samples.parameters.at_nodes[name]
                own = values if len(values) == controls else values[:1]  # A trial has controls of its own.
                given[name] = as_argument(source, own, size, torch.Size([controls * size]))
            else:
                given[name] = torch.cat([self._drawn(samples, name)] * controls)
        if self._setting.meshes is not None and "mesh" in names and "mesh" not in given:
            given["mesh"] = self._meshes[samples.level].for_call()
        return given

    def _drawn(self, samples: Samples, name: str) -> Tensor:
        source, draw, meshes = self._sources[name], samples.draw, self._setting.meshes
        if isinstance(source, Variables):
            return draw.variables(name) if source.is_vector else draw.variables(name)[:, 0]
        if isinstance(source, FieldOfVariables):
            return self._places.drawn(source, samples.parameters.at_nodes[name], draw, samples.level, NODES).T
        assert meshes is not None
        field, cache = draw.field(name, samples.level), self.workspace.cache
        if (key := ("interpolation", samples.level, field.grid)) not in cache:
            cache[key] = field.grid.interpolation(meshes.hierarchy.meshes[samples.level].points)
        return (cache[key](field.values) + samples.parameters.at_nodes[name]).T

    def _at_nodes(self) -> list[dict[str, Any]]:
        meshes, by_name = self._setting.meshes, dict[str, list[Any]]()
        for name, source in self._sources.items():
            if isinstance(source, GaussianField) and meshes is not None:
                by_name[name] = meshes.hierarchy.inject(source.mean.at_nodes(meshes.finest)[:, None])
            elif isinstance(source, Given) and not source.is_field:
                by_name[name] = [source.rows[:, None, None]] * self._setting.levels
            elif isinstance(source, Given | FieldOfVariables):
                by_name[name] = self._places.tensors(source, NODES)
        return [{name: own[level] for name, own in by_name.items()} for level in range(self._setting.levels)]

    def _describe(self, is_certain: bool) -> Description:
        setting, findings = self._setting, self._setting.findings
        if findings.shape is None:
            with torch.inference_mode(False), torch.no_grad():
                # Two numbers of samples tell their axis from any other.
                other, output = (self.trial(samples=count).output for count in (TRIAL_SAMPLES, TRIAL_SAMPLES - 1))
            if other.shape[1:] != output.shape[1:]:
                raise InputError(
                    f"The simulator must treat each sample alone, but returns the shape {tuple(other.shape)} for "
                    f"{len(other)} samples and {tuple(output.shape)} for {len(output)}. {BROADCASTING}"
                )
            findings.shape = output.shape[1:]
            findings.dtype = output.dtype if self.workspace.dtype == torch.float64 else findings.dtype
        works = [work_of(setting.simulator, level) for level in range(setting.levels)]
        levels = [Resolution(findings.shape.numel(), work, refinement=2.0) for work in works]
        if setting.meshes is not None:
            meshes = setting.meshes.hierarchy.meshes
            levels = [
                Resolution(len(mesh.points), work, (len(mesh.cells) / len(below.cells)) ** (1 / mesh.dim))
                for mesh, below, work in zip(meshes, [meshes[0], *meshes], works, strict=False)
            ]
        controls = Space.euclidean(setting.simulator.control_size, setting.levels)
        return Description(
            inputs=self._inputs,
            levels=levels,
            controls=ControlSpace(controls, setting.actuation.controlled),
            states=Space.euclidean(findings.shape.numel(), setting.levels),
            state_shape=findings.shape,
            pilot_level=max((level for level, work in enumerate(works) if work <= works[-1] / 8), default=0),
            is_certain=is_certain,
            given=given_names(self._sources),
            is_learnt=any(tensor.requires_grad for tensor in tensors_in(self._parameters)),
        )

    def _bytes_a_sample(self, level: int) -> float:
        """What autograd keeps of a trial call. If that fails, the first real call will say why."""
        known, saved = self._setting.findings.bytes_a_sample, list[int]()

        def pack(tensor: Tensor) -> Tensor:
            saved.append(tensor.numel() * tensor.element_size())
            return tensor.detach()

        if level not in known:
            with contextlib.suppress(Exception), torch.no_grad(), torch.autograd.graph.saved_tensors_hooks(pack, _same):
                self.trial(level, needs_adjoint=True)
            numbers = self._setting.simulator.control_size + self.description.state_shape.numel()
            known[level] = sum(saved) / 2 + 64 * numbers + _BYTES_A_NODE * self.description.levels[level].nodes
        return known[level]


def _places(setting: SimulatorSetting, known: dict[Any, Any], key: PlaceKey) -> list[Place]:
    assert setting.meshes is not None
    hierarchy = setting.meshes.hierarchy
    return cell_places(hierarchy) if key == CELLS else all_node_places(hierarchy, known["masses"])


def _same(tensor: Tensor) -> Tensor:
    return tensor
