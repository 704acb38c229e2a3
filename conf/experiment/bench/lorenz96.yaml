# @package _global_
# Sakov and Oke (2008): all variables observed every step of 0.05, at variance 1.
defaults:
  - override /model: lorenz96

dim: 40
beta: 0.0
guard: false
steps: 1000
model:
  dt: 0.05
  substeps: 1
  integrator: rk4
  observation: identity
  stride: 1
  obs_std: 1.0
  prior_std: 0.1
  shocks: false
  spin_up: true
tuning:
  letkf_many: &letkf_many { samples: 200, radius: 51.0, inflation: 1.005 }
  letkf_n200: *letkf_many
  enkf: { samples: 40, inflation: 1.04 }
  letkf: { samples: 7, inflation: 1.04, radius: 7.3 }
  enkf_matched: { samples: 40, square_root: true, radius: 51.0, inflation: 1.02 }
  letkf_matched: &letkf_matched { samples: 40, radius: 51.0, inflation: 1.02 }
  letkf_n40: *letkf_matched
  letkf_n10: { radius: 10.0, inflation: 1.02 }
  ienkf: { samples: 40, lag: 2, inflation: 1.01 }
  ienkf_n10: { radius: 10.0, inflation: 1.02, lag: 2 }
  bootstrap: { samples: 1000, jitter: 0.9, threshold: 0.35 }
  apf: { samples: 1000, jitter: 0.9, threshold: 1.0 }
  ensf: { samples: 100, sampler_steps: 100, noise_floor: 0.15, final_alpha: 0.5 }
  score: { samples: 100, width: 50 }
  score_moment: { samples: 100, width: 50 }
  conditional: { samples: 40 }
