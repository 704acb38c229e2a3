_target_: scorefilter.DAISI
name: daisi # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:DAISI} # members
pretrained: ${default:DAISI} # the file of scorefilter-train, with window=1
depth: ${default:DAISI} # the τ at which the members turn back from noise
sampler_steps: ${default:DAISI} # steps each way
noise_level: ${default:DAISI} # of the SDE; 0 makes it a flow
strength: ${default:DAISI} # the factor on the guidance
