# @package _global_
# A Poisson count with mean exp(x/2 − 1) of every variable, every 4 steps of 0.05, with 20 members.
defaults:
  - override /model: lorenz96

dim: 40
beta: 0.0
guard: false
samples: 20
steps: 600
model:
  dt: 0.2
  substeps: 4
  integrator: rk4
  observation: counts
  shocks: false
  spin_up: true
tuning:
  letkf_many_d400: &letkf_many_d400 { samples: 200, radius: 10.0, inflation: 1.02 }
  letkf_d400_n200: *letkf_many_d400
  enkf: { radius: 4.0, inflation: 1.2 }
  letkf: { radius: 7.0, inflation: 1.2 }
  letkf_d400_n20: { radius: 7.3, inflation: 1.2 }
  bootstrap: { jitter: 1.2 }
  score: { samples: 20 }
