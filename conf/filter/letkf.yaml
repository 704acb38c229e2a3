_target_: scorefilter.LETKF
name: letkf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:LETKF} # members
inflation: ${default:LETKF} # factor on the anomalies after an update
radius: ${default:LETKF} # localisation radius in sites, on a ring
