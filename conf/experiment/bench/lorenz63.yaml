# @package _global_
# Sakov et al. (2012): all variables observed every 25 steps of 0.01, at variance 2.
defaults:
  - override /model: lorenz63

steps: 1500
tuning:
  enkf: { samples: 100, inflation: 1.01 }
  enkf_matched: &enkf_matched { samples: 800, inflation: 1.0 }
  enkf_n800: *enkf_matched
  ienkf: { samples: 10, lag: 2, inflation: 1.02 }
  bootstrap: { samples: 800, threshold: 0.2, jitter: 0.9 }
  apf: { samples: 800, threshold: 0.2, jitter: 0.9 }
  ensf: { samples: 100, sampler_steps: 200, noise_floor: 1.0, final_alpha: 0.05 }
  score: { samples: 400, inflation: 1.0 }
  score_moment: { samples: 400, inflation: 1.0 }
  conditional: { samples: 800 }
