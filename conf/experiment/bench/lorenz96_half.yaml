# @package _global_
# For the generative filters. Every other variable is observed every 0.1, at sd 0.7.
defaults:
  - override /model: lorenz96

dim: 40
beta: 0.0
guard: false
steps: 100
model:
  dt: 0.1
  substeps: 2
  integrator: rk4
  observation: identity
  stride: 2
  obs_std: 0.7
  shocks: false
  spin_up: true
tuning:
  letkf: { samples: 20, radius: 15.0, inflation: 1.02 }
  conditional: { samples: 20 }
