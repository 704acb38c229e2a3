_target_: scorefilter.ConditionalFilter
name: conditional # its label, and its key in a preset's tuning
guard: ${guard}
network: ${network}
warm_start: ${warm_start}
precision: ${trainer.precision}
samples: ${default:ConditionalFilter} # members, at least 8
surrogates: ${default:ConditionalFilter} # extra members, which the model's cheap surrogate forecasts
train_steps: ${default:ConditionalFilter} # most optimiser steps in a filtering step; 0 freezes a pretrained network, or leaves the network out
pretrained: ${default:ConditionalFilter} # start from the network of this finished run or saved filter
flow: ${default:ConditionalFilter} # false learns only a mean and a spread
radius: ${default:ConditionalFilter} # localisation radius in the geometry's units; unset, it adapts
inflation: ${default:ConditionalFilter} # fixed factor on the anomalies after an update; at 1, inflation adapts
importance: ${default:ConditionalFilter} # resample by the likelihood where that is shown to beat the EnKF
batch_size: ${default:ConditionalFilter} # examples in one optimiser step; unset, from the size of the ensemble
learning_rate: ${default:ConditionalFilter} # at the start; it falls to a tenth
rotate: ${default:ConditionalFilter} # mix the members at random after an update; auto does so where that is harmless
