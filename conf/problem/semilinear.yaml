# @package _global_
# A semilinear equation with 100 uniform inputs and a sparse, bounded control (Milz and Ulbrich).
defaults:
  - base@problem
  - _self_

problem:
  python: ${shipped:programs/semilinear.py}
  control: 0.0

optimizer:
  tolerance: 3e-4 # about the bias of the mesh
