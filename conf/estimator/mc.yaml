# Monte Carlo on the finest level alone.
defaults: [mlqmc, _self_]

name: mc
