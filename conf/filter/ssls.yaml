_target_: scorefilter.SSLS
name: ssls # its label, and its key in a preset's tuning
guard: ${guard}
network: ${network}
warm_start: ${warm_start}
precision: ${trainer.precision}
samples: ${default:SSLS} # members
train_steps: ${default:SSLS} # optimiser steps in a filtering step; 0 leaves the network out
noise_level: ${default:SSLS} # of the learned score, in units of the forecast's spread
sampler_steps: ${default:SSLS} # Langevin steps
step_size: ${default:SSLS} # their size, in the same units
batch_size: ${default:SSLS} # examples in one optimiser step; unset, 64
learning_rate: ${default:SSLS} # unset, the one that suits the network
