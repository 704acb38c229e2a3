_target_: scorefilter.BootstrapFilter
name: bootstrap # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:BootstrapFilter} # particles
threshold: ${default:BootstrapFilter} # resample when the effective number of particles is below this share of them
jitter: ${default:BootstrapFilter} # size of the noise that separates copies after resampling; 0 for none
