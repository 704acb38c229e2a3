_target_: scorefilter.KalmanFilter
name: kalman # its label, and its key in a preset's tuning
guard: ${guard}
