# The keys of every problem, set as in the paper. Begin your own with `defaults: [base, _self_]`.
# Data is a number, a formula in x, y, z, a file (file.csv, or file.vtu:name), a run's folder, or {zone: data}.
# A part is a name, a condition such as "x < 0.5", or a list.

levels: 7 # meshes, each with half the edge length of the last; 1 takes a mesh file as it is
alpha: 1e-4 # weight of the control's cost; the paper gives none

domain:
  box: [[0, 1], [0, 1]] # (low, high) along each of one to three axes
  cells: 4 # of the coarsest mesh along each axis: one number, or a list
  mesh: null # a mesh file, or a list of them, to use instead of the box

field: # the Gaussian field Z of the short form, whose coefficient is a = exp(Z)
  nu: 0.5 # Matern smoothness; inf is the Gaussian covariance
  variance: 0.1 # of Z at a point
  correlation_length: 1.0 # lambda in sqrt(2 nu) r / lambda: one number, or one for each axis
  mean: 0.0 # data: the mean of Z
  cells: null # of the finest field grid along each axis; null is 64, or more if the correlation length needs them
  correlation: null # a formula in the scaled lag (x, y, z) or its norm r, to use instead of Matern's
  clip_eigenvalues: false # if no exact embedding fits, approximate and report the error
  measurements: null # a table of Z at points, file.csv or file.csv:name, on which to condition the field
  measurement_std: null # the standard deviation of their noise; null is exact

data: {} # files by name, for use in any formula, such as {base: base.asc, K: {file: k.tif, per_cell: true}}
random: {} # inputs by name for `equation`, in place of `field`, such as {k: "Matern(nu=1.5)", wind: "Uniform(5, 10)"}
given: {} # data by name that `equation` and goals take, and that a layer can replace, such as {load: 0.0}
time: # with an end, formulas may use t
  end: null # null is a steady problem
  steps: 64 # on the finest level: their number, or the times at which they end
  start: null # the date of t = 0 in tables with dates, such as "2024-03-01"; null is a table's first
  unit: days # of t in such tables: seconds | minutes | hours | days | years
equation: # storage du/dt - div(diffusion grad u) + velocity . grad u + reaction = source; formulas in x, y, z, u, grad_u[0], control and the inputs
  storage: null # needs time.end; null is none
  diffusion: null # a formula, a list with one for each axis, or a list of rows; null is 1
  velocity: null # a list, with a formula for each axis
  reaction: null # a formula, such as 2 * u; null is none
  source: null # a formula; null is the control
  dirichlet: null # a formula, or {part: formula}; null is 0
  flux: null # {part: formula} for diffusion grad u . n, or for the inflow along an inner line
  fixed: null # {zone: formula} for a u that is held throughout a zone, such as a lake
  initial_state: null # with storage, u at t = 0, by default 0; without, a nonlinear equation comes to rest from here
equations: {} # by the names of their states, in place of `equation`: each with its keys, or for an elastic body with young, poisson, force, dirichlet, traction, point_forces, plane and thermal_strain
python: null # file.py or module:name that builds the problem in Python, in place of all the other keys but `control` and how its file is read
directory: null # in which that program runs; null is the working directory

actuator: # what the control consists of
  name: nodal # nodal | per_cell | boundary | basis | wells | density
  part: null # boundary: the part whose flux or Dirichlet value takes the control
  functions: null # basis: a list of data
  points: null # wells: their places, such as [[0.2, 0.5], [0.8, 0.5]], or a table
  radius: null # wells: one number, one for each well, or table.csv:column; density: the filter's
  periods: null # for a schedule: their number, or the times between them; null is constant in time
actuators: {} # by the names that formulas use, in place of `actuator`: each with its keys, and any bounds and alpha of its own

target: 0.25 <= x <= 0.75 and 0.25 <= y <= 0.75 # data: the state g to aim for, or null for none
loss: null # a formula in x, y, z, u, control and the inputs, integrated; or {function: formula, and over: part or points: [...]}
final_loss: null # like the loss, but at the end of time
cost: null # a formula in control, x, y, z, integrated or summed over the coefficients; or their prices, as a list or table.csv:column
sparsity: 0.0 # weight of the control's L1 norm
constraints: {} # by name, each {function: formula, over or points as for the loss, at_most: 0, a probability or a risk, and any times}
control: 5 * (1 - cos(2*pi*x)) * (1 - cos(2*pi*y)) # data: where the gradient command evaluates
source: null # data: a fixed right-hand side beside the control
dirichlet: 0.0 # the state on the boundary: data, or {part: data}
no_flux: null # the part of the boundary that is insulated
control_region: null # the part of the domain where the control acts; null is all
observed_region: null # the part of the domain where the target counts; null is all
bounds: [null, null] # data: the control's lower and upper bound, or one for each coefficient, as a list or table.csv:column
fill: null # nearest: where a data file does not reach, take its nearest value
per_cell: null # true: the values of a grid hold on its whole cells; false: they are interpolated; null: so too, but with a warning at a high contrast
coefficient_bounds: [null, null] # numbers to which a is clamped

risk: # of the tracking error plus the loss
  name: mean # mean | mean_variance | entropic | cvar
  weight: 10.0 # mean_variance: of the variance
  aversion: 10.0 # entropic; needs a lower coefficient bound
  quantile: 0.9 # cvar: average the errors beyond it
  smoothing: null # cvar: in units of the tracking error; null follows its spread
