# @package _global_
dim: ${default:lorenz96} # at least 4
beta: ${default:lorenz96} # noise of the dynamics
guard: true # the truth has shocks
model:
  _target_: scorefilter.lorenz96
  dim: ${dim}
  beta: ${beta}
  forcing: ${default:lorenz96} # F
  dt: 0.01 # observation interval
  substeps: 1 # integration steps in one interval
  integrator: euler # euler or rk4
  observation: ${default:lorenz96} # cube, identity, arctan, or counts for Poisson(exp(x/2 − 1))
  stride: ${default:lorenz96} # observe variables 1, 1 + stride, ...
  shocks: ${default:lorenz96} # the simulated truth jumps at steps 21 and 41
  spin_up: ${default:lorenz96} # start the simulated truth on the attractor
