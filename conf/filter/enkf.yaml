_target_: scorefilter.EnKF
name: enkf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${oc.select:tuning.${.name}.samples,100} # members
square_root: ${oc.select:tuning.${.name}.square_root,false} # false perturbs the observations
inflation: ${oc.select:tuning.${.name}.inflation,1.0} # factor on the anomalies after an update
radius: ${oc.select:tuning.${.name}.radius,null} # localisation radius in sites, on a ring
