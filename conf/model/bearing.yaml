# @package _global_
dim: 2 # fixed
beta: 0.2 # noise of the dynamics
model:
  _target_: scorefilter.bearing
  dim: ${dim}
  beta: ${beta}
