_target_: scorefilter.HybridEnKF
name: hybrid # its label, and its key in a preset's tuning
guard: ${guard}
samples: ${default:HybridEnKF} # members
surrogates: ${default:HybridEnKF} # extra members, which the model's cheap surrogate forecasts
inflation: ${default:HybridEnKF} # factor on the anomalies after an update, or auto
relaxation: ${default:HybridEnKF} # share of the lost spread to give back, from 0 to 1
radius: ${default:HybridEnKF} # of the members' taper, in the geometry's units; null fits it, inf is no taper
archive_radius: ${default:HybridEnKF} # of the archive's taper; null fits it
member_weight: ${default:HybridEnKF} # factor on the members' covariance; null fits it
archive_weight: ${default:HybridEnKF} # factor on the archive's covariance; null fits it
archive: ${default:HybridEnKF} # past anomalies to keep; null is 400, or fewer on a very large state
climatology: ${default:HybridEnKF} # a file of states, whose covariance replaces the archive's
rotate: ${default:HybridEnKF} # mix the members at random after an update; auto does so where that is harmless
