# The yearly flow of the Nile at Aswan, 1871 to 1970 (Cobb, 1978), as a random walk seen in noise.
# statsmodels ships the data as statsmodels.datasets.nile.
#   scorefilter --config-dir examples model=nile filter=kalman observations=nile.csv
_target_: scorefilter.linear
names: [level] # the one variable, in 10⁸ m³ a year
transition_matrix: 1.0 # the level stays as it is,
process_cov: 1469.1 # apart from a yearly step of this variance
obs_cov: 15099.0 # variance of a year's flow round the level
prior_mean: 0.0 # next to nothing is known at the start
prior_cov: 1.0e+7 # its variance
