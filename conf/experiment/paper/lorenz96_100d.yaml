# @package _global_
# The paper's third example, in 100 dimensions.
defaults:
  - override /model: lorenz96

dim: 100
repeats: 20
width: 400
tuning:
  score: &paper { sampler: euler, sampler_steps: 1000, patience: null }
  score_moment: *paper
  apf: { samples: 100000 }
  bootstrap: { samples: 100000 }
  enkf: { samples: 10000 }
