format_version: 1
dim: 1
beta: 0.3
guard: true
width: 4
samples: 40
warm_start: true
steps: 5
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
  prior_mean: null
  prior_std: null
  prior_cov: null
  obs_std: null
  obs_cov: null
  angles: null
  start_time: null
  time_unit: null
  _target_: scorefilter.double_well
  dim: 1
  beta: 0.3
  shocks: true
filter:
  _target_: scorefilter.ConditionalFilter
  name: conditional
  guard: true
  network:
    _target_: scorefilter.Network
    kind: auto
    width: 4
    depth: null
    kernel: 5
  warm_start: true
  precision: 32-true
  samples: 40
  train_steps: 5
  radius: null
  inflation: 1.0
  importance: true
  batch_size: null
  learning_rate: 0.005
network:
  _target_: scorefilter.Network
  kind: auto
  width: 4
  depth: null
  kernel: 5
trainer:
  accelerator: cpu
  precision: 32-true
  threads: 1
logger:
  name: none
sha256: {}
