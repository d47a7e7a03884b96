# torch.optim.LBFGS on frozen samples, preconditioned by the Hessian at the mean field.
tolerance: null # L2 norm that the gradient must get below, on fresh samples; null suits the problem's scale
initial: 0.0 # data: the first control; a density of 0 becomes a uniform and feasible one
max_evaluations: 200 # start no further iteration after this many
