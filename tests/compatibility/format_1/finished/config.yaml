format_version: 1
dim: 1
beta: 0.3
guard: true
width: 8
samples: 200
warm_start: true
steps: 3
repeats: 1
seed: 0
keep_models: false
observations: null
truth: null
controls: null
columns: null
read:
  time_column: null
  encoding: null
  decimal: null
  date_order: null
  sheet: null
  blank_rows: null
estimate: {}
tuning: {}
model:
  prior_mean: 0
  prior_std: 0.5
  prior_cov: null
  obs_std: 1.0
  obs_cov: null
  angles: null
  start_time: null
  time_unit: null
  _target_: scorefilter.double_well
  dim: 1
  beta: 0.3
  shocks: true
filter:
  guidance:
    _target_: scorefilter.DampedGuidance
    name: score
    damping: 1.0
    implicit: true
    max_shift: 1.0
  _target_: scorefilter.ScoreFilter
  name: score
  guard: true
  network:
    _target_: scorefilter.Network
    kind: auto
    width: 8
    depth: null
    kernel: 5
  warm_start: true
  precision: 32-true
  samples: 200
  sampler: exponential
  sampler_steps: 20
  train_steps: 200
  patience: null
  radius: null
  inflation: 1.0
  batch_size: null
  learning_rate: 0.02
  loss: denoising
  loss_weight: 0.0
  standardise: true
  gaussian: true
network:
  _target_: scorefilter.Network
  kind: auto
  width: 8
  depth: null
  kernel: 5
trainer:
  accelerator: cpu
  precision: 32-true
  threads: 1
logger:
  name: none
sha256: {}
