# @package _global_
dim: ${default:double_well} # independent wells
beta: ${default:double_well} # noise of the dynamics
guard: true # the truth switches wells
model:
  _target_: scorefilter.double_well
  dim: ${dim}
  beta: ${beta}
  shocks: ${default:double_well} # the simulated truth changes sign at steps 21, 41, 61 and 81
