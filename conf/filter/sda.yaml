_target_: scorefilter.SDA
name: sda # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:SDA} # trajectories
pretrained: ${default:SDA} # the file of scorefilter-train, with a window of 2 or more
length: ${default:SDA} # states that are sampled together; unset, two more than a window
sampler_steps: ${default:SDA} # DDIM steps
corrections: ${default:SDA} # Langevin steps after each of those
step_size: ${default:SDA} # their relative size
gamma: ${default:SDA} # the doubt about the denoised state that is added to the noise
