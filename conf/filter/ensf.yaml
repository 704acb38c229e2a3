_target_: scorefilter.EnSF
name: ensf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:EnSF} # members
sampler_steps: ${default:EnSF} # Euler–Maruyama steps
final_alpha: ${default:EnSF} # α at τ = 1
noise_floor: ${default:EnSF} # β² at τ = 0
