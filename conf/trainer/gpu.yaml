accelerator: gpu # where samples, networks and generators live
precision: 32-true # of the network: 32-true, 64-true or bf16-mixed
threads: 1 # CPU threads of one job; another number can change the last digits
callbacks: null # Lightning callbacks of the learned filters: a list or a mapping of _target_ nodes
