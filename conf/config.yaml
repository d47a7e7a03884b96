defaults:
  - schema
  - estimator: mlqmc
  - optimizer: lbfgs
  - problem: matern05 # after the others, so that a problem may set their keys too
  - _self_
  - override hydra/help: ouu
  - override hydra/job_logging: none

solver: auto # auto | cholesky (CPU) | frontal (GPU) | cg (any device) | klu (CPU, after `make klu`)
device: auto # auto | cpu | cuda | cuda:N
dtype: float64 # float64 | float32
seed: 0 # fixes all samples
memory: 0.8 # GB a process for kept factors, or for trajectories; the rest is computed again
compare: 0 # fresh samples on which to compare the control with the one that ignores the uncertainty
probes: null # points, or a table, at which a time-dependent state is pictured; null takes a goal's
checkpoint_seconds: 10 # the least time between checkpoints
timeout: 600 # seconds that a rank waits for the others
resume: null # a run's folder, to continue it there
overwrite: false # allow hydra.run.dir to hold an earlier run, and replace it

hydra:
  run:
    dir: ${either:${resume},"outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${token:}"}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}-${token:}
  output_subdir: null # the run writes config.yaml itself, once it knows that the folder is free
