# The cantilever with a modulus in proportion to the density: a sheet of varying thickness. J is then convex.
defaults: [topology, _self_]

equations:
  u:
    young: 1e-9 + (1 - 1e-9) * control
