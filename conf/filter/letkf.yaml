_target_: scorefilter.LETKF
name: letkf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${oc.select:tuning.${.name}.samples,20} # members
inflation: ${oc.select:tuning.${.name}.inflation,1.02} # factor on the anomalies after an update
radius: ${oc.select:tuning.${.name}.radius,7.0} # localisation radius in sites, on a ring
