# @package _global_
model:
  _target_: scorefilter.aquifer
  dt: 10.0 # days between analyses
