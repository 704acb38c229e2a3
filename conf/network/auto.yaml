_target_: scorefilter.Network
kind: auto # chosen from the filter and the model's structure
width: ${width}
depth: ${default:Network} # hidden layers; unset, the filter's own number
kernel: ${default:Network} # cells that a convolution spans
