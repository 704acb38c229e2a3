_target_: scorefilter.Network
kind: conv # convolutions, for a model on a Grid
width: ${width}
depth: ${default:Network} # hidden layers; unset, the filter's own number
kernel: ${default:Network} # cells that a convolution spans
