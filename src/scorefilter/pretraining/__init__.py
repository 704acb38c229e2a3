"""`train_denoiser`: a prior that is trained once, on an archive of states."""
