# @package _global_
dim: 1 # independent wells
beta: 0.3 # noise of the dynamics
guard: true # the truth switches wells
model:
  _target_: scorefilter.double_well
  dim: ${dim}
  beta: ${beta}
  shocks: true # the simulated truth changes sign at steps 21, 41, 61 and 81
