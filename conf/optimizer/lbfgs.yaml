# torch.optim.LBFGS on frozen samples, preconditioned by the Hessian at the mean field.
tolerance: 1e-5 # L2 norm that the gradient must get below, on fresh samples
initial: 0.0 # data: the first control
max_evaluations: 200 # start no further iteration after this many
