# @package _global_
# Shallow water in a basin with an island. About 26 records of h a day, with errors of 1 to 4 m.
defaults:
  - override /model: basin
steps: 200
model:
  kind: waves
tuning:
  letkf_many: &letkf_many { samples: 200, radius: 300.0, inflation: 1.0 }
  letkf_n200: *letkf_many
  letkf: { samples: 20, radius: 120.0, inflation: 1.02 }
  conditional: { samples: 20 }
  score: { samples: 20 }
  score_moment: { samples: 20 }
