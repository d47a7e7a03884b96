"""The public names, which the package hands on."""

from ouu_torch.board import TensorBoard
from ouu_torch.discretization.level_mesh import LevelMesh
from ouu_torch.errors import ConvergenceWarning, Error, InputError, InputWarning, NumericalError
from ouu_torch.estimator.constraints import ConstraintValue
from ouu_torch.estimator.mean import Level
from ouu_torch.layers.expectation import Expectation, ExpectedState
from ouu_torch.layers.field import RandomField
from ouu_torch.layers.loss import ExpectedLoss
from ouu_torch.layers.optimal import OptimalControl
from ouu_torch.layers.solve import Solve
from ouu_torch.problems.constraint import Constraint
from ouu_torch.problems.options import PAPER
from ouu_torch.problems.problem import Problem
from ouu_torch.risks.measures import CVaR, Entropic, MeanVariance, Risk
from ouu_torch.runs.compare import Comparison, Spread, compare
from ouu_torch.runs.estimate import Estimate, estimate
from ouu_torch.runs.load import load_result
from ouu_torch.runs.minimize import Optimum, minimize
from ouu_torch.runs.results import Progress
from ouu_torch.simulator.simulator import Simulator
from ouu_torch.statement.actuators import Basis, MaterialDensity, OnBoundary, PerCell, Schedule, Wells
from ouu_torch.statement.covariance import Covariance, Matern, Stationary
from ouu_torch.statement.distributions import Normal, Series, Uniform
from ouu_torch.statement.domain import Domain, box, mesh_domain, unit_box
from ouu_torch.statement.elasticity import Elasticity
from ouu_torch.statement.ensemble import Ensemble
from ouu_torch.statement.equation import Equation
from ouu_torch.statement.generated import Generated
from ouu_torch.statement.read_data import read_data
from ouu_torch.statement.time import Time

__all__ = [
    "PAPER",
    "Basis",
    "CVaR",
    "Comparison",
    "Constraint",
    "ConstraintValue",
    "ConvergenceWarning",
    "Covariance",
    "Domain",
    "Elasticity",
    "Ensemble",
    "Entropic",
    "Equation",
    "Error",
    "Estimate",
    "Expectation",
    "ExpectedLoss",
    "ExpectedState",
    "Generated",
    "InputError",
    "InputWarning",
    "Level",
    "LevelMesh",
    "MaterialDensity",
    "Matern",
    "MeanVariance",
    "Normal",
    "NumericalError",
    "OnBoundary",
    "OptimalControl",
    "Optimum",
    "PerCell",
    "Problem",
    "Progress",
    "RandomField",
    "Risk",
    "Schedule",
    "Series",
    "Simulator",
    "Solve",
    "Spread",
    "Stationary",
    "TensorBoard",
    "Time",
    "Uniform",
    "Wells",
    "box",
    "compare",
    "estimate",
    "load_result",
    "mesh_domain",
    "minimize",
    "read_data",
    "unit_box",
]
