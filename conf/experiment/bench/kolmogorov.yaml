# @package _global_
# After Ding et al. (arXiv 2411.13443), on 32² cells. Every third cell along each axis is read at sd 0.1.
defaults:
  - override /model: kolmogorov
dim: 2048
steps: 50
model:
  stride: 3
tuning:
  letkf: { samples: 20, radius: 6.0, relaxation: 0.25, inflation: 1.0, regulated: true }
  conditional: { samples: 20 }
