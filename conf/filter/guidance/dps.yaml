_target_: scorefilter.DPSGuidance
name: score_dps # the filter's label with this guidance
scale: ${default:DPSGuidance} # factor on the likelihood's gradient
