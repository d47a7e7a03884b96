# @package _global_
# No alpha, so the control is -1, 0 or 1 (Milz and Walter).
defaults:
  - base@problem
  - _self_

problem:
  python: ${shipped:programs/bang_bang.py}:bang_bang
  control: 0.0

optimizer:
  tolerance: 2e-5 # about the bias of the mesh
