# @package _global_
# The control multiplies the state, and is 0 or 1 (Milz and Walter).
defaults:
  - base@problem
  - _self_

problem:
  python: ${shipped:programs/bang_bang.py}:bilinear
  control: 0.0

optimizer:
  tolerance: 3e-5 # about the bias of the mesh
