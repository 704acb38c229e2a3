# The score filter whose network is the whole score. Its keys are those of score.yaml.
defaults:
  - schedule: linear
  - guidance: damped
  - _self_
  - sampler: null # a file of your own, in place of the name below
  - loss: null # likewise

_target_: scorefilter.PaperFilter
name: ${relabel:${oc.select:.guidance.name,score},score,paper} # its label, and its key in a preset's tuning
guard: ${guard}
network: ${network}
warm_start: ${warm_start}
precision: ${trainer.precision}
samples: ${default:PaperFilter} # J, the ensemble's size
surrogates: ${default:PaperFilter} # cheap members, which need gaussian=true
sampler: ${default:PaperFilter} # exponential, or euler as in the paper
sampler_steps: ${default:PaperFilter} # K, the steps of the reverse SDE; euler needs 100 or more
space: ${default:PaperFilter} # the variables that are diffused: state, observed, or auto
train_steps: ${default:PaperFilter} # optimiser steps in a filtering step; the fit to the prior takes 20 times as many
patience: ${default:PaperFilter} # stop a fit after this many rounds of 10 steps with no held-out gain; null never stops early, and gives the network its full weight
radius: ${default:PaperFilter} # tapers the Gaussian part's correlations, in the geometry's units; unset, it is fitted in the observed space
inflation: ${default:PaperFilter} # factor on the anomalies after an update; unset, it adapts in the observed space
batch_size: ${default:PaperFilter} # samples in one optimiser step; unset, 40% of them and at least 128, or fewer for convolutions
learning_rate: ${default:PaperFilter} # at the start of each fit; it falls to zero
loss: ${default:PaperFilter} # denoising or sliced score matching
loss_weight: ${default:PaperFilter} # the power p of λ(τ) = τ^p
standardise: ${default:PaperFilter} # work in units of the forecast's mean and spread
gaussian: ${default:PaperFilter} # true would add a Gaussian part to the score, as filter=score does
