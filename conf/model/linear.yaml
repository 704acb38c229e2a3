# @package _global_
dim: null # unset, the size of the matrices
beta: ${default:linear} # process noise, where process_cov is unset
model:
  _target_: scorefilter.linear
  dim: ${dim}
  beta: ${beta}
  transition_matrix: ${default:linear} # A; a number means that multiple of the identity
  observation_matrix: null # H; unset, every variable is observed
  control_matrix: null # B, which multiplies each row of the file of controls
  process_cov: null # Q, which may be singular
