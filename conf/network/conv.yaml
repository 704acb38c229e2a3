_target_: scorefilter.Network
kind: conv # periodic convolutions, for a model on a ring
width: ${width}
depth: null # hidden layers; unset, the filter's own number
kernel: 5 # sites that a convolution spans
