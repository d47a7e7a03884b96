"""The types of the config keys. Their values and comments are in conf/.

Keys that came after the first release have a default here too, so that a user's complete config of then stays complete.
"""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING


@dataclass
class DomainConfig:
    box: Any = MISSING
    cells: Any = MISSING
    mesh: Any = MISSING


@dataclass
class FieldConfig:
    nu: float = MISSING
    variance: float = MISSING
    correlation_length: Any = MISSING
    mean: Any = MISSING
    cells: Any = MISSING
    correlation: str | None = MISSING
    clip_eigenvalues: bool = MISSING
    measurements: Any = None
    measurement_std: Any = None


@dataclass
class RiskConfig:
    name: str = MISSING
    weight: float = MISSING
    aversion: float = MISSING
    quantile: float = MISSING
    smoothing: float | None = MISSING


@dataclass
class EquationConfig:
    diffusion: Any = None
    velocity: Any = None
    reaction: Any = None
    source: Any = None
    dirichlet: Any = None
    flux: Any = None
    fixed: Any = None
    initial_state: Any = None
    storage: Any = None


@dataclass
class ActuatorConfig:
    name: str = "nodal"
    part: Any = None
    functions: Any = None
    points: Any = None
    radius: Any = None
    periods: Any = None


@dataclass
class TimeConfig:
    end: float | None = None
    steps: Any = 64
    start: str | None = None
    unit: str = "days"


@dataclass
class ProblemConfig:
    levels: int = MISSING
    alpha: float = MISSING
    domain: DomainConfig = field(default_factory=DomainConfig)
    target: Any = MISSING
    control: Any = MISSING
    source: Any = MISSING
    dirichlet: Any = MISSING
    no_flux: Any = MISSING
    control_region: Any = MISSING
    observed_region: Any = MISSING
    bounds: Any = MISSING
    coefficient_bounds: Any = MISSING
    risk: RiskConfig = field(default_factory=RiskConfig)
    fill: str | None = None
    per_cell: bool | None = None
    data: Any = None
    python: str | None = None
    directory: str | None = None
    random: Any = None
    actuator: ActuatorConfig = field(default_factory=ActuatorConfig)
    time: TimeConfig = field(default_factory=TimeConfig)
    loss: Any = None
    final_loss: Any = None
    cost: Any = None
    sparsity: float = 0.0
    constraints: Any = None
    equations: Any = None
    actuators: Any = None
    given: Any = None
    equation: EquationConfig = field(default_factory=EquationConfig)
    field: FieldConfig = field(default_factory=FieldConfig)


@dataclass
class EstimatorConfig:
    name: str = MISSING
    tolerance: float | None = MISSING
    max_levels: int | None = MISSING
    max_samples: int = MISSING
    max_seconds: float | None = MISSING
    points: str = MISSING
    generating_vector: str | None = MISSING
    shifts: int = MISSING
    cautious: bool = MISSING
    integrate_constant: bool = MISSING
    sampler: str = MISSING
    padding: str = MISSING
    field_coarsening: int = MISSING
    nodal_target: bool = MISSING
    variance_reduction: bool = True
    gradient_correction: bool = True
    interpolate_coefficient: bool = False
    objective_tolerance: float | None = None


@dataclass
class OptimizerConfig:
    tolerance: float | None = MISSING
    initial: Any = MISSING
    max_evaluations: int = MISSING


@dataclass
class Config:
    problem: ProblemConfig = field(default_factory=ProblemConfig)
    estimator: EstimatorConfig = field(default_factory=EstimatorConfig)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    solver: str = MISSING
    device: str = MISSING
    dtype: str = MISSING
    seed: int = MISSING
    memory: float = MISSING
    compare: int = MISSING
    checkpoint_seconds: float = MISSING
    timeout: float = MISSING
    resume: str | None = MISSING
    overwrite: bool = MISSING
    probes: Any = None


@dataclass
class StudyParts:
    parts: list[str] = MISSING
    paper: bool = MISSING
    finest_points: int = MISSING
    max_cost: float = MISSING
    max_single_level_cost: float = MISSING
    seeds: int = MISSING
    error_bar_levels: int = MISSING
    samples: int = 50_000


@dataclass
class StudyConfig(Config):
    study: StudyParts = field(default_factory=StudyParts)
