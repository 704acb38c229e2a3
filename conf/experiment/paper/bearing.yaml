# @package _global_
# The paper's second example.
defaults:
  - override /model: bearing

beta: 0.2
width: 50
tuning:
  score: &paper { sampler: euler, sampler_steps: 600, patience: null }
  score_moment: *paper
  apf: { samples: 1000 }
  bootstrap: { samples: 1000 }
  enkf: { samples: 100 }
