# @package _global_
# Optuna searches for the network's size and training. It needs the extra `search`.
defaults:
  - override /hydra/sweeper: optuna

seed: 100 # not one of the seeds from 0 up that results are reported on
burn_in: 0.25 # the trials are judged once they have forgotten the prior
hydra:
  mode: MULTIRUN # so that -m is not needed
  sweeper:
    n_trials: 30 # jobs in all
    n_jobs: 2 # trials that are chosen together, and that a launcher can run in parallel
    params: # the command line wins over these, with another range or with one value
      width: choice(16, 32, 64, 128, 256) # one of these
      filter.learning_rate: tag(log, interval(1e-4, 1e-2)) # uniform in the logarithm
      filter.train_steps: choice(10, 30, 100) # most optimiser steps in a filtering step
