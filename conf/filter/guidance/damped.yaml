_target_: scorefilter.DampedGuidance
name: score # the filter's label with this guidance
damping: 1.0 # the power p of h(τ) = (1 − τ)^p
implicit: true # false takes the paper's explicit step, which overflows on sharp observations
max_shift: 1.0 # the most that one step moves a variable, in forecast sd; null for no bound
