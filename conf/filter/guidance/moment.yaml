_target_: scorefilter.MomentGuidance
name: score_moment # the filter's label with this guidance
iterations: 2 # Gauss–Newton steps in each reverse step, for a nonlinear observation
