app_name: ouu-${command:}
header: ""
footer: ""
template: |
  ${hydra.help.app_name}: optimal control of an elliptic PDE with a lognormal coefficient.

      J(z) = E[ |u - g|^2 ] / 2 + alpha |z|^2 / 2,    -div(a grad u) = z,    a = exp(Z)

    ouu-train     (scripts/train.py)     minimizes J, to optimizer.tolerance
    ouu-gradient  (scripts/gradient.py)  estimates J and its gradient at problem.control, to estimator.tolerance
    ouu-study     (scripts/study.py)     redoes the paper's convergence studies

  Pick from a group with group=name, and set any key with key=value:

    problem=matern25 problem.levels=5     the smoother field, on meshes of up to 64 cells a side
    problem.field.variance=1 device=cuda  more uncertainty, on a GPU
    'problem.target=sin(pi*x)*y'          a formula, in the shell's quotes
    +experiment=paper                     the method exactly as published
    --multirun problem.alpha=1e-3,1e-5    a sweep
    --cfg job                             print the config and stop

  A run writes result.json, result.npz, figures and TensorBoard events into a new folder under
  outputs/, or into hydra.run.dir=<folder>. Exit status: 0 converged, 1 failed, 2 invalid input,
  3 not converged. docs/commands.md says more.

  Groups:

  $APP_CONFIG_GROUPS
  Keys, with their defaults:

  problem:
  ${commented:problem/base,2}

  estimator:
  ${commented:estimator/mlqmc,2}

  optimizer:
  ${commented:optimizer/lbfgs,2}

  ${commented:config,0}
  ${own_keys:}
