# @package _global_
# Bocquet and Farchi (2019): all 128 points observed every 2 steps of 0.5, at variance 1.
defaults:
  - override /model: kuramoto

steps: 400
tuning:
  enkf: { samples: 40, square_root: true }
  letkf: { samples: 16, inflation: 1.02, radius: 51.0 }
  enkf_matched: { samples: 100, square_root: true }
  letkf_matched: { samples: 100 }
  bootstrap: { samples: 400 }
  apf: { samples: 400 }
  ensf: { samples: 20, sampler_steps: 100 }
  score: { samples: 100 }
  score_moment: { samples: 100 }
  conditional: { samples: 100 }
