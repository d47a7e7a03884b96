"""The field grid of each level."""

from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid, nested_cells
from ouu_torch.fields.resolution import field_grids
from ouu_torch.geometry.hierarchy import cubic_resolution
from ouu_torch.statement.domain import Meshes


def level_grids(meshes: Meshes, distribution: FieldDistribution, coarsening: int, edition: int) -> list[Grid]:
    """As the format `edition` chooses them, with `coarsening` mesh cells to one of a grid along each axis."""
    hierarchy = meshes.hierarchy.deepened
    points = hierarchy.finest.mesh.points
    if edition > 1:
        return field_grids(
            distribution, points, [[count // coarsening for count in own] for own in hierarchy.resolutions]
        )
    # Format 1 went by the mesh alone, took its cells for cubes, and had no levels beneath it.
    coarsest = meshes.hierarchy.resolutions[0] if meshes.is_box else cubic_resolution(meshes.last_given.mesh)
    grids = []
    for refinements in [0] * hierarchy.beneath + list(range(len(meshes.hierarchy))):
        limits = [count * 2**refinements // coarsening for count in coarsest]
        grids.append(Grid.around(points, list(map(nested_cells, distribution.cells, limits))))
    return grids
