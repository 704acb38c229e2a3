_target_: scorefilter.MomentGuidance
name: score_moment # the filter's label with this guidance
iterations: ${default:MomentGuidance} # Gauss–Newton steps in each reverse step, for a nonlinear observation
