_target_: scorefilter.EnSF
name: ensf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${oc.select:tuning.${.name}.samples,20} # members
sampler_steps: ${oc.select:tuning.${.name}.sampler_steps,500} # Euler–Maruyama steps
final_alpha: ${oc.select:tuning.${.name}.final_alpha,0.5} # α at τ = 1
noise_floor: ${oc.select:tuning.${.name}.noise_floor,0.025} # β² at τ = 0
