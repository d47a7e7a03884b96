"""The options of the discretization and its solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeshOptions:
    """docs/api.md explains those that users can set."""

    field_coarsening: int = 1
    nodal_target: bool = False
    solver: str = "auto"
    use_levels_beneath: bool = True  # Use those that are built beneath the user's coarsest mesh.
    resolve_correlation_length: bool = True  # Let it refine the field's grids. Otherwise the mesh alone decides.
    average_boundary_values: bool = True  # For coarse levels. Otherwise those take them at their nodes.
    integrate_goals_as_terms: bool = True  # Otherwise a config's formula is taken at the nodes.
