# @package _global_
dim: 3 # fixed
beta: ${default:lorenz63} # noise of the dynamics
model:
  _target_: scorefilter.lorenz63
  dim: ${dim}
  beta: ${beta}
  dt: 0.25 # observation interval
  substeps: 25 # RK4 steps in one interval
  observed: null # indices from 0 of the observed variables; unset, all
