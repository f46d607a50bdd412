# For reference optima and evaluation, which need no GPU.
defaults: [slurm, _self_]

gpus_per_node: null
cpus_per_task: 1
mem_gb: 4
