# @package _global_
# The method as Guth and Van Barel published it.
estimator:
  points: lattice
  cautious: false # Algorithm 1 as it stands
  integrate_constant: false
  variance_reduction: false
  gradient_correction: false
  sampler: circulant
  padding: minimal
  field_coarsening: 4 # field grids of 2^l cells under meshes of 2^(l+2)
  nodal_target: true
  interpolate_coefficient: true
