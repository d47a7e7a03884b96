problem:
  levels: 2
  alpha: 0.001
  domain:
    box:
    - - 0
      - 1
    cells: 32
    mesh: null
  target: null
  control: 0.0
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
  random:
    xi: Normal(0, 1)
  actuator:
    name: nodal
    part: null
    functions: null
    points: null
    radius: null
    periods: null
  time:
    end: 1.0
    steps: 8
    start: null
    unit: days
  loss: null
  final_loss: (u - (0.4 < x < 0.8) * (1 - cos(5 * pi * (x - 0.4))) / 8)**2 / 2
  cost: null
  sparsity: 0.0
  constraints: {}
  equations: {}
  actuators: {}
  given: {}
  equation:
    diffusion: 0.01 * exp(xi / 2)
    velocity:
    - u
    reaction: null
    source: 0
    dirichlet: null
    flux: null
    fixed: null
    initial_state: control
    storage: 1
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
