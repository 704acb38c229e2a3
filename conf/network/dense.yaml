_target_: scorefilter.Network
kind: dense # a multilayer perceptron
width: ${width}
depth: ${default:Network} # hidden layers; unset, the filter's own number
