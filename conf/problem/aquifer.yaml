# A made-up aquifer in UTM metres: where must water be added or pumped to restore the heads that boreholes once showed?
# docs/tutorial.md explains each line.
defaults: [base, _self_]

levels: 1 # the mesh as it is; coarser levels are built beneath it
domain:
  mesh: ${shipped:aquifer/site.msh} # write a plain path for your own

field: # the logarithm of the conductivity in m/s
  nu: 2.5
  variance: 0.1
  correlation_length: 600
  mean: {gravel: log(2e-4), sand: log(6e-5)}

dirichlet: {river: 299 + (y - 5403000) / 1000} # its level in m, which falls to the south
no_flux: divide
source: 4e-11 # recharge in 1/s: 25 mm a year over a thickness of 20 m

target: ${shipped:aquifer/boreholes.csv}:head
fill: nearest # the boreholes do not reach the divide
alpha: 5e17 # a misfit of 0.1 m weighs as much as a control of 1.4e-10 / s
control: 0.0
