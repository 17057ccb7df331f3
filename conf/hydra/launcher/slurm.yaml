# --multirun hydra/launcher=slurm submits each job to Slurm through submitit. Untested on a real Slurm cluster.
defaults:
  - submitit_slurm

partition: null  # the cluster's default
cpus_per_task: 4
mem_gb: 8
timeout_min: 240
array_parallelism: 100  # the most jobs at a time
