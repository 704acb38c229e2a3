_target_: scorefilter.DampedGuidance
name: score # the filter's label with this guidance
damping: ${default:DampedGuidance} # the power p of h(τ) = (1 − τ)^p
implicit: ${default:DampedGuidance} # false takes the paper's explicit step, which overflows on sharp observations
max_shift: ${default:DampedGuidance} # the most that one step moves a variable, in forecast sd; null for no bound
