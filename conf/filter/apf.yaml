_target_: scorefilter.AuxiliaryParticleFilter
name: apf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:AuxiliaryParticleFilter} # particles
threshold: ${default:AuxiliaryParticleFilter} # resample below this effective share
jitter: ${default:AuxiliaryParticleFilter} # regularisation bandwidth
