_target_: scorefilter.BootstrapFilter
name: bootstrap # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${oc.select:tuning.${.name}.samples,1000} # particles
threshold: ${oc.select:tuning.${.name}.threshold,1.0} # resample below this effective share
jitter: ${oc.select:tuning.${.name}.jitter,0.0} # regularisation bandwidth
