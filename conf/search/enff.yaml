# @package _global_
# Optuna searches for the EnFF's guidance and its noise. It needs the extra `search`.
defaults:
  - override /filter: enff
  - override /hydra/sweeper: optuna

seed: 100 # not one of the seeds from 0 up that results are reported on
burn_in: 0.25 # the trials are judged once they have forgotten the prior
hydra:
  mode: MULTIRUN # so that -m is not needed
  sweeper:
    n_trials: 30 # jobs in all
    n_jobs: 2 # trials that are chosen together, and that a launcher can run in parallel
    params: # the command line wins over these, with another range or with one value
      filter.strength: tag(log, interval(0.03, 2.0)) # in the observations' units squared; these suit Lorenz-96
      filter.noise_floor: tag(log, interval(0.01, 0.6))
