# @package _global_
dim: 10 # at least 4
beta: 0.1 # noise of the dynamics
guard: true # the truth has shocks
model:
  _target_: scorefilter.lorenz96
  dim: ${dim}
  beta: ${beta}
  forcing: 8.0 # F
  dt: 0.01 # observation interval
  substeps: 1 # integration steps in one interval
  integrator: euler # euler or rk4
  observation: cube # cube, identity or arctan
  stride: 1 # observe variables 1, 1 + stride, ...
  shocks: true # the simulated truth jumps at steps 21 and 41
  spin_up: false # start the simulated truth on the attractor
