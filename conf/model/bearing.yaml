# @package _global_
dim: 2 # fixed
beta: ${default:bearing} # noise of the dynamics
model:
  _target_: scorefilter.bearing
  dim: ${dim}
  beta: ${beta}
