# @package _global_
# Groundwater with an unknown conductivity, which nothing reads. 25 piezometers read the head to 5 cm.
defaults:
  - override /model: aquifer
steps: 24
tuning:
  letkf_many: &letkf_many { samples: 200, radius: 2200.0, inflation: 1.0, regulated: true }
  letkf_n200: *letkf_many
  letkf: { samples: 20, radius: 1200.0, relaxation: 0.2, inflation: 1.0, regulated: true }
  conditional: { samples: 20 }
  score_moment: { samples: 20 }
