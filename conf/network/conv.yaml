_target_: scorefilter.Network
kind: conv # periodic convolutions, for a model on a ring
width: ${width}
depth: ${default:Network} # hidden layers; unset, the filter's own number
kernel: ${default:Network} # sites that a convolution spans
