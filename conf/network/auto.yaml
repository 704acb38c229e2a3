_target_: scorefilter.Network
kind: auto # chosen from the filter and the model's structure
width: ${width}
depth: null # hidden layers; unset, the filter's own number
kernel: 5 # sites that a convolution spans
