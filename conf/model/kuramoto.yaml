# @package _global_
dim: ${default:kuramoto} # grid points, π/4 apart
beta: ${default:kuramoto} # noise of the dynamics
model:
  _target_: scorefilter.kuramoto
  dim: ${dim}
  beta: ${beta}
  dt: 1.0 # observation interval
  substeps: 2 # ETD-RK4 steps in one interval
  observed: null # indices from 0 of the observed points; unset, all
