# Multilevel quasi-Monte Carlo. The other estimators inherit these keys.
name: mlqmc # mlqmc | mlmc | qmc | mc; choose one with estimator=mlmc
tolerance: null # gradient command: RMSE of the gradient in L2; null suits the problem's scale
objective_tolerance: null # the sampling error that J must reach too, in both commands
max_levels: null # refine mesh and field grid, up to this many levels, until bias and RMSE together meet the tolerances
max_samples: 100000000 # stop, unconverged, rather than use more
max_seconds: null # stop, unconverged, rather than take longer

# These change the work, not the expectation.
points: sobol # sobol | lattice; mlmc and mc use random points
generating_vector: null # lattice: a file in Kuo's or LDData's format, instead of ours
shifts: 10 # R, the independent randomizations from which the RMSE is estimated
cautious: true # guard the RMSE against stopping on a variance that is small by chance
integrate_constant: true # integrate the constant part of Z exactly, where the problem allows it
variance_reduction: true # importance sampling, local means of the field on coarse levels, and shared FFTs
gradient_correction: true # train on few samples, and correct their gradient by many
sampler: auto # how to draw the field: auto | circulant | guided | dense
padding: smooth # of circulant embeddings: smooth | minimal

# These change the discretization.
field_coarsening: 1 # mesh cells to one cell of a level's field grid, along an axis
nodal_target: false # take the target at each level's nodes instead of integrating it
interpolate_coefficient: false # interpolate a = exp(Z) from the field's grid instead of Z
