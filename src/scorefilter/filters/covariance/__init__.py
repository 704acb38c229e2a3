"""The forecast covariance of `hybrid`, `conditional` and `score`.

Read `terms` for its formula, `denoising` for how it is trained, and `gain` for how it moves the
members. `estimator` joins them into one filtering step.
"""
