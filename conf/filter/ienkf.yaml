_target_: scorefilter.IterativeEnKF
name: ienkf # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:IterativeEnKF} # members
lag: ${default:IterativeEnKF} # observation times back to the ensemble that is corrected
iterations: ${default:IterativeEnKF} # most Gauss–Newton steps in an update
inflation: ${default:IterativeEnKF} # factor on the anomalies after an update, or auto
relaxation: ${default:IterativeEnKF} # share of the lost spread to give back, from 0 to 1
radius: ${default:IterativeEnKF} # localisation radius in the geometry's units; unset, no localisation
rotate: ${default:IterativeEnKF} # mix the members at random after an update; auto does so where that is harmless
