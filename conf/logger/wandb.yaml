name: wandb # one wandb run for each job, and metrics.csv
mode: auto # online, offline, or auto: wandb's own setting if you are logged in, else offline
project: null # unset, WANDB_PROJECT, the project of `wandb init`, or scorefilter
entity: null # a team; unset, your default
group: null # unset, the sweep's folder
run_name: null # unset, what varies in the sweep
tags: [] # one label of the run, or several as [a,b]
timeout: 30 # seconds to wait for the server at the start, and twice that at the end
