# @package _global_
# Frei and Künsch (2013): every other variable observed every 8 steps of 0.05, at variance 0.5.
defaults:
  - override /model: lorenz96

dim: 40
beta: 0.0
guard: false
steps: 600
model:
  dt: 0.4
  substeps: 8
  integrator: rk4
  observation: identity
  stride: 2
  obs_std: 0.7071067811865476
  shocks: false
  spin_up: true
tuning:
  letkf_many_d400: &letkf_many_d400 { samples: 200, radius: 7.3, inflation: 1.02 }
  letkf_d400_n200: *letkf_many_d400
  enkf: { samples: 400, inflation: 1.01 }
  letkf: { samples: 400, inflation: 1.01, radius: 7.3 }
  letkf_d400_n20: { radius: 4.0, inflation: auto }
  letkf_d400_n10: { radius: 3.0, inflation: 1.1, relaxation: 0.1 }
  ienkf: { samples: 40, lag: 2, inflation: 1.06 }
  ienkf_100: &ienkf_100 { samples: 100, lag: 3, inflation: 1.02 }
  ienkf_n100: *ienkf_100
  ienkf_d400_n20: { radius: 10.0, inflation: 1.02, relaxation: 0.2 }
  ienkf_d400_n10: { radius: 5.0, inflation: 1.1, relaxation: 0.1 }
  bootstrap: { samples: 400, jitter: 0.9, threshold: 1.0 }
  apf: { samples: 400, jitter: 0.9, threshold: 1.0 }
  ensf: { samples: 20, sampler_steps: 100, noise_floor: 1.0, final_alpha: 0.2 }
  score: { samples: 400, width: 50 }
  score_moment: { samples: 400, width: 50 }
  conditional: { samples: 400 }
