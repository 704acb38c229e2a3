defaults:
  - schedule: linear
  - guidance: damped
  - _self_
  - sampler: null # a file of your own, in place of the name below
  - loss: null # likewise

_target_: scorefilter.ScoreFilter
name: ${oc.select:.guidance.name,score} # its label, and its key in a preset's tuning
guard: ${guard}
network: ${network}
warm_start: ${warm_start}
precision: ${trainer.precision}
samples: ${default:ScoreFilter} # J, the ensemble's size
surrogates: ${default:ScoreFilter} # extra members, which the model's cheap surrogate forecasts
sampler: ${default:ScoreFilter} # exponential, or euler as in the paper
sampler_steps: ${default:ScoreFilter} # K, the steps of the reverse SDE; euler needs 100 or more
space: ${default:ScoreFilter} # the variables that are diffused: state, observed, or auto
train_steps: ${default:ScoreFilter} # most optimiser steps in a filtering step
patience: ${default:ScoreFilter} # stop a fit after this many rounds of 10 steps with no held-out gain; null never stops early, and gives the network its full weight
radius: ${default:ScoreFilter} # tapers the Gaussian part's correlations, in the geometry's units; unset, it is fitted in the observed space
inflation: ${default:ScoreFilter} # factor on the anomalies after an update; unset, it adapts in the observed space
batch_size: ${default:ScoreFilter} # samples in one optimiser step; unset, 40% of them and at least 128, or fewer for convolutions
learning_rate: ${default:ScoreFilter} # unset, 3e-4, or 2e-3 for gated convolutions
loss: ${default:ScoreFilter} # denoising or sliced score matching
loss_weight: ${default:ScoreFilter} # the power p of λ(τ) = τ^p
standardise: ${default:ScoreFilter} # work in units of the forecast's mean and spread
gaussian: ${default:ScoreFilter} # the network learns only what a Gaussian fit leaves out
