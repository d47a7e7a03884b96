# An L-shaped plate from a Gmsh file: hot at one end, cold at the other, and to be kept at 0.8 in its corner.
defaults: [base, _self_]

levels: 5
alpha: 1e-3
domain:
  mesh: ${shipped:meshes/lshape.msh} # write a plain path for your own
field:
  nu: 1.5
  correlation_length: 0.5
target: 0.8
control: 0.0
dirichlet: {inlet: 1.0, outlet: 0.0}
no_flux: wall
observed_region: x < 0.5 and y < 0.5
