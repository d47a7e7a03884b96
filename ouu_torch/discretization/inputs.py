"""A problem's random inputs, as a model on meshes asks the method for them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ouu_torch.discretization.options import MeshOptions
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid, nested_cells
from ouu_torch.fields.resolution import field_grids, lost_share, warn_if_unresolved, with_finer_cells
from ouu_torch.geometry.hierarchy import Hierarchy, cubic_resolution
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.model.inputs import Field, ModelInput, Variables
from ouu_torch.statement.distributions import Expansion, FieldOfVariables, GaussianField, RandomInput
from ouu_torch.statement.domain import Meshes
from ouu_torch.statement.given import Given


def _model_input(source: RandomInput, meshes: Meshes, hierarchy: Hierarchy, options: MeshOptions) -> ModelInput:
    """For a model whose levels are the `hierarchy`. It adds a field's mean and applies a series' modes itself."""
    if isinstance(source, Expansion):
        return replace(source.variables, ranks=partial(_mode_ranks, source, meshes.finest.mesh))
    if isinstance(source, FieldOfVariables):
        return source.variables
    if not isinstance(source, GaussianField):
        assert isinstance(source, Variables)
        return source
    points, distribution = meshes.finest.mesh.points, source.distribution
    return Field(
        distribution,
        box=Grid.around(points, [1] * points.shape[1]),
        grids=partial(level_grids, meshes, hierarchy, distribution, options),
        check_grid=lambda grid: warn_if_unresolved(
            distribution, grid, meshes.hierarchy.cell_extents, options.field_coarsening
        ),
        lost_on_mesh=lambda: lost_share(distribution, meshes.hierarchy.cell_extents),
    )


def model_inputs(
    inputs: Mapping[str, RandomInput], meshes: Meshes, hierarchy: Hierarchy, options: MeshOptions
) -> dict[str, ModelInput]:
    return {name: _model_input(x, meshes, hierarchy, options) for name, x in inputs.items() if not isinstance(x, Given)}


def level_grids(
    meshes: Meshes, hierarchy: Hierarchy, distribution: FieldDistribution, options: MeshOptions
) -> list[Grid]:
    """A field's grid on each level of the `hierarchy`."""
    points, coarsening = hierarchy.finest.mesh.points, options.field_coarsening
    if options.resolve_correlation_length:
        resolutions = [[count // coarsening for count in own] for own in hierarchy.resolutions]
        grids = field_grids(distribution, points, resolutions, options.match_mesh)
        if options.field_refinements:
            finer = with_finer_cells(distribution, grids[-1], options.field_refinements)
            return field_grids(finer, points, resolutions, options.match_mesh)
        return grids
    coarsest = meshes.hierarchy.resolutions[0] if meshes.is_box else cubic_resolution(meshes.last_given.mesh)
    cells, grids = [count * 2**options.field_refinements for count in distribution.cells], []
    for refinements in [0] * hierarchy.beneath + list(range(len(meshes.hierarchy))):
        most = [count * 2**refinements // coarsening for count in coarsest]
        grids.append(Grid.around(points, list(map(nested_cells, cells, most))))
    return grids


@torch.no_grad()
def _mode_ranks(series: Expansion, mesh: Mesh) -> Tensor:
    """Each mode's place in the order of falling size, (m,). Learnt modes keep their order, and so their samples."""
    if series.is_learnt:
        return torch.arange(len(series.variables), device="cpu")
    modes = series.modes_at(mesh.centroids[:: 1 + len(mesh.centroids) // 2000]).cpu()
    sizes = (modes * series.variables.affine.scale).square().sum(0)
    # Rounded, so that modes which are equal by symmetry keep their order on every machine.
    return (-4 * sizes.clamp(min=1e-300).log2()).round().argsort(stable=True).argsort()
