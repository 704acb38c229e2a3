# @package _global_
# Every fourth variable observed every 3 steps of 0.05, at variance 1, with 10 members.
defaults:
  - override /model: lorenz96

dim: 40
beta: 0.0
guard: false
samples: 10
steps: 600
model:
  dt: 0.15
  substeps: 3
  integrator: rk4
  observation: identity
  stride: 4
  obs_std: 1.0
  shocks: false
  spin_up: true
tuning:
  letkf_many_d400: &letkf_many_d400 { samples: 200, radius: 10.0, inflation: 1.02 }
  letkf_d400_n200: *letkf_many_d400
  letkf: { radius: 3.0, inflation: 1.02, relaxation: 0.2 }
  letkf_n20: { radius: 5.0, inflation: 1.02, relaxation: 0.2 }
  letkf_d400_n10: { radius: 3.0, inflation: 1.02, relaxation: 0.2 }
  ienkf: { radius: 3.0, inflation: 1.02, relaxation: 0.2 }
  ienkf_d400_n10: { radius: 3.0, inflation: 1.02, relaxation: 0.2, iterations: 1 }
