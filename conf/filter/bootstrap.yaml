_target_: scorefilter.BootstrapFilter
name: bootstrap # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:BootstrapFilter} # particles
threshold: ${default:BootstrapFilter} # resample below this effective share
jitter: ${default:BootstrapFilter} # regularisation bandwidth
