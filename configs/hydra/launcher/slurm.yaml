# One job for each point of a sweep. Needs the slurm extra.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 4
mem_gb: 8
gpus_per_node: null  # 1 with trainer=gpu
partition: null
