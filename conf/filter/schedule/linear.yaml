_target_: scorefilter.LinearSchedule # α = 1 − τ and β = τ, as in the paper
