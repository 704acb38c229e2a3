_target_: scorefilter.ConditionalFilter
name: conditional # its label, and its key in a preset's tuning
guard: ${guard}
network: ${network}
warm_start: ${warm_start}
precision: ${trainer.precision}
samples: ${default:ConditionalFilter} # J, the ensemble's size
train_steps: ${default:ConditionalFilter} # Adam steps in a filtering step; 0: no network
radius: ${default:ConditionalFilter} # localisation radius on a ring; unset, from samples
inflation: ${default:ConditionalFilter} # factor on the anomalies after an update
importance: ${default:ConditionalFilter} # resample by the likelihood where that is shown to beat the EnKF
batch_size: ${default:ConditionalFilter} # samples in one Adam step; unset, 1600 values of the state and at least 16
learning_rate: ${default:ConditionalFilter} # Adam's at the start; it falls to a tenth
