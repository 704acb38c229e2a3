_target_: scorefilter.CosineSchedule # α = cos(πτ/2) and β = sin(πτ/2)
