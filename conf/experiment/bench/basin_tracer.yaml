# @package _global_
# A tracer with an unobserved source, in a basin with an island. About 26 records of it a day.
defaults:
  - override /model: basin
steps: 200
model:
  kind: tracer
tuning:
  letkf_many: &letkf_many { samples: 200, radius: 300.0, inflation: 1.0 }
  letkf_n200: *letkf_many
  letkf: { samples: 20, radius: 150.0, inflation: 1.0 }
  conditional: { samples: 20 }
  score_moment: { samples: 20 }
