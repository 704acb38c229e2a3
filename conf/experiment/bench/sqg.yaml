# @package _global_
# The same 1,024 random cells of 4,096 are read on both levels every 3 hours, with noise of 5 K.
defaults:
  - override /model: sqg

dim: 8192
steps: 300
model:
  coverage: 0.25
tuning:
  letkf_many: &letkf_many { samples: 100, radius: 2500.0, relaxation: 0.35 }
  letkf_n100: *letkf_many
  letkf: { samples: 20, radius: 1560.0, relaxation: 0.6, inflation: 1.0 }
  conditional: { samples: 20 }
  score_moment: { samples: 20 }
  ensf: { samples: 20, sampler_steps: 20, noise_floor: 1.0, final_alpha: 0.05 }
