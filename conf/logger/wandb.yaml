name: wandb # one wandb run for each job, and metrics.csv
mode: auto # online, offline, or auto: WANDB_MODE if set, else offline unless you are logged in
project: null # unset, WANDB_PROJECT or scorefilter
entity: null # a team; unset, your default
group: null # unset, the sweep's folder
run_name: null # unset, what varies in the sweep
tags: [] # labels of the run
timeout: 30 # seconds to wait for the server at the start, and twice that at the end
