problem:
  levels: 3
  alpha: 0.0001
  domain:
    box:
    - - 0
      - 1
    - - 0
      - 1
    cells: 4
    mesh: null
  target: 0.25 <= x <= 0.75 and 0.25 <= y <= 0.75
  control: 5 * (1 - cos(2*pi*x)) * (1 - cos(2*pi*y))
  source: null
  dirichlet: 0.0
  no_flux: null
  control_region: null
  observed_region: null
  bounds:
  - null
  - null
  coefficient_bounds:
  - null
  - null
  risk:
    name: mean
    weight: 10.0
    aversion: 10.0
    quantile: 0.9
    smoothing: null
  fill: null
  per_cell: null
  data: {}
  python: null
  directory: null
  random: {}
  actuator:
    name: nodal
    part: null
    functions: null
    points: null
    radius: null
    periods: null
  time:
    end: null
    steps: 64
    start: null
    unit: days
  loss: null
  final_loss: null
  cost: null
  sparsity: 0.0
  constraints: {}
  equations: {}
  actuators: {}
  given: {}
  equation:
    diffusion: null
    velocity: null
    reaction: null
    source: null
    dirichlet: null
    flux: null
    fixed: null
    initial_state: null
    storage: null
  field:
    nu: 0.5
    variance: 0.1
    correlation_length: 1.0
    mean: 0.0
    cells: null
    correlation: null
    clip_eigenvalues: false
    measurements: null
    measurement_std: null
estimator:
  name: mlqmc
  tolerance: null
  max_levels: null
  max_samples: 100000000
  max_seconds: null
  points: sobol
  generating_vector: null
  shifts: 10
  cautious: true
  integrate_constant: true
  sampler: auto
  padding: smooth
  field_coarsening: 1
  nodal_target: false
  variance_reduction: true
  gradient_correction: true
  interpolate_coefficient: false
  objective_tolerance: null
optimizer:
  tolerance: null
  initial: 0.0
  max_evaluations: 3
solver: auto
device: cpu
dtype: float64
seed: 0
memory: 0.8
compare: 0
checkpoint_seconds: 10.0
timeout: 600.0
resume: null
overwrite: false
probes: null
