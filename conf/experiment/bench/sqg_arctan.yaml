# @package _global_
# After Andrae et al. (arXiv 2512.00252). A quarter of the cells are read as arctan x, with noise of 0.01.
defaults:
  - override /model: sqg

dim: 8192
steps: 100
model:
  substeps: 12 # steps of 15 minutes, so that a rough analysis does not blow the solver up
  coverage: 0.25
  observation: arctan
  obs_std: 0.01
  prior_std: 3.06 # round a noisy copy of the truth
tuning:
  score: { samples: 20 }
  letkf: { samples: 20, radius: 1250.0, relaxation: 0.8, inflation: 1.0, regulated: true }
  conditional: { samples: 20 }
  ensf: { samples: 20, sampler_steps: 100 }
  letkf_inverted: { samples: 20, radius: 940.0, relaxation: 0.6, inflation: 1.0, regulated: true }
