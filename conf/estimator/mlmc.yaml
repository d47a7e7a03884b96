# Multilevel Monte Carlo: random points.
defaults: [mlqmc, _self_]

name: mlmc
