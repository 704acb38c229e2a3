# @package _global_
dim: ${default:kolmogorov} # two velocities on n by n cells
beta: ${default:kolmogorov} # noise of the dynamics
model:
  _target_: scorefilter.kolmogorov
  dim: ${dim}
  beta: ${beta}
  reynolds: ${default:kolmogorov} # the Reynolds number
  forcing: ${default:kolmogorov} # the amplitude of the force sin 4y
  stride: ${default:kolmogorov} # observe every stride-th cell along each axis
  dt: 0.2 # observation interval
