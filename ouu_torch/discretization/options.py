"""The options of the discretization and its solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeshOptions:
    """docs/options.md explains those that users can set."""

    field_coarsening: int = 1
    nodal_target: bool = False
    interpolate_coefficient: bool = False
    solver: str = "auto"
    first_level: int = 0  # Beneath it lie levels that were built beneath the user's mesh, and are not used.
    resolve_correlation_length: bool = True  # Let it refine the field's grids. Otherwise the mesh alone decides.
    match_mesh: bool = True  # Keep the field's grids about as fine as the meshes. Otherwise they are never finer.
    field_refinements: int = 0  # How often `max_levels` has doubled the fields' `cells`.
    average_boundary_values: bool = True  # For coarse levels. Otherwise those take them at their nodes.
    integrate_goals_as_terms: bool = True  # Otherwise a config's formula is taken at the nodes.
