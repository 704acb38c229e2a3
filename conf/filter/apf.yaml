_target_: scorefilter.AuxiliaryParticleFilter
name: apf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:AuxiliaryParticleFilter} # particles
threshold: ${default:AuxiliaryParticleFilter} # resample when the effective number of particles is below this share of them
jitter: ${default:AuxiliaryParticleFilter} # size of the noise that separates copies after resampling; 0 for none
