# @package _global_
# The valley, in which the wells may lower each wetland by 1 m at the most. docs/tutorial-grids.md explains it.
defaults:
  - valley
  - _self_

problem:
  equation: {diffusion: null, reaction: null, source: null, fixed: null, flux: null}
  equations:
    natural:
      diffusion: K * exp(k) * max(u - base, 0.5)
      reaction: riverbed * (u - (100 + (x - 452000) / 500))
      source: 5e-4
      fixed: {2: 100}
      flux: {outline: 0}
    pumped:
      diffusion: ${..natural.diffusion}
      reaction: ${..natural.reaction}
      source: 5e-4 - control
      fixed: {2: 100}
      flux: {outline: 0}
  constraints:
    wetlands:
      function: natural - pumped
      at_most: 1
