# @package _global_
# The paper's first example. Its second run has beta=0.2.
defaults:
  - override /model: double_well

dim: 1
beta: 0.3
width: 50
tuning:
  score: &paper { sampler: euler, sampler_steps: 600, patience: null }
  score_moment: *paper
  apf: { samples: 1000 }
  bootstrap: { samples: 1000 }
  enkf: { samples: 100 }
