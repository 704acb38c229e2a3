_target_: scorefilter.ConditionalFilter
name: conditional # its label, and its key in a preset's tuning
guard: ${guard}
network: ${network}
warm_start: ${warm_start}
precision: ${trainer.precision}
samples: ${oc.select:tuning.${.name}.samples,400} # J
train_steps: ${oc.select:tuning.${.name}.train_steps,5} # Adam steps in a filtering step; 0: no network
radius: ${oc.select:tuning.${.name}.radius,null} # localisation radius on a ring; unset, from samples
inflation: ${oc.select:tuning.${.name}.inflation,1.0} # factor on the anomalies after an update
importance: true # resample by the likelihood where that is shown to beat the EnKF
batch_size: null # samples in one Adam step; unset, 1600 values of the state and at least 16
learning_rate: 5.0e-3 # Adam's at the start; it falls to a tenth
