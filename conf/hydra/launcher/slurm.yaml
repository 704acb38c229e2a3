# The sweep's unfinished jobs, as job arrays. Set a key as hydra.launcher.partition=NAME.
defaults:
  - submitit_slurm

name: scorefilter # what squeue shows
partition: null # unset, the cluster's default
timeout_min: 60 # time limit of one job, in minutes
mem_gb: null # memory of one job; unset, the cluster's default
cpus_per_task: null # CPUs of one job; unset, the sweep's largest trainer.threads, unless cpus_per_gpu is set
gpus_per_node: null # GPUs of one job; unset, 1 with trainer=gpu and else none
array_parallelism: 256 # most jobs at once
signal_delay_s: 120 # how long before the time limit a job saves and requeues itself
max_num_timeout: 20 # how often a job may do so
