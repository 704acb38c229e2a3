_target_: scorefilter.EnFF
name: enff # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:EnFF} # members
sampler_steps: ${default:EnFF} # Euler steps
strength: ${default:EnFF} # the factor on the likelihood's gradient
noise_floor: ${default:EnFF} # the sd that each update adds to a member
source: ${default:EnFF} # where the paths start: analysis or noise
