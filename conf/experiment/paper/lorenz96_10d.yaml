# @package _global_
# The paper's third example, in 10 dimensions.
defaults:
  - override /model: lorenz96

dim: 10
width: 200
tuning:
  score: &paper { sampler: euler, sampler_steps: 800, patience: null }
  score_moment: *paper
  apf: { samples: 20000 }
  bootstrap: { samples: 20000 }
  enkf: { samples: 1000 }
