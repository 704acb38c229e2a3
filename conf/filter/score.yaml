defaults:
  - guidance: damped
  - _self_

_target_: scorefilter.ScoreFilter
name: ${.guidance.name} # its label, and its key in a preset's tuning
guard: ${guard}
network: ${network}
warm_start: ${warm_start}
precision: ${trainer.precision}
samples: ${oc.select:tuning.${.name}.samples,300} # J
sampler: ${oc.select:tuning.${.name}.sampler,exponential} # or euler, the paper's
sampler_steps: ${oc.select:tuning.${.name}.sampler_steps,20} # K; euler needs 100 or more
train_steps: ${oc.select:tuning.${.name}.train_steps,30} # most Adam steps in a filtering step
patience: ${oc.select:tuning.${.name}.patience,1} # rounds of 10 steps with no held-out gain
radius: ${oc.select:tuning.${.name}.radius,null} # localisation radius in sites, on a ring
inflation: ${oc.select:tuning.${.name}.inflation,1.0} # factor on the anomalies after an update
batch_size: null # samples in one Adam step; unset, 40% of them and at least 128
learning_rate: 3.0e-4 # Adam's
loss: denoising # or sliced
loss_weight: 0.0 # the power p of λ(τ) = τ^p
standardise: true # work in units of the forecast's mean and spread
gaussian: true # the network learns only what a Gaussian fit leaves out
