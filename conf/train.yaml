defaults:
  - config # for its models, presets, trainers and loggers
  - _self_

states: null # the archive: a netCDF or .npy file along time; unset, the model runs freely
save: denoiser.pt # the file for filter.pretrained; give the same again to resume
window: ${default:train_denoiser} # consecutive states in an example: 1 for daisi, 3 or 5 for sda
steps: ${default:train_denoiser} # optimiser steps
width: ${default:train_denoiser} # channels of the U-Net
batch_size: ${default:train_denoiser} # examples in one optimiser step; unset, from the size of the grid
learning_rate: ${default:train_denoiser} # unset, the one that suits the network
seed: 0 # of the free run, the first weights and the batches
variables: null # without a model, the archive's variables to learn, as [u,v]; unset, all of them
periodic: null # without a model, its dimensions that wrap round, as [x]
