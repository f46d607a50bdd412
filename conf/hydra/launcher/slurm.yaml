# One GPU for each job. Add your site's own, as in hydra.launcher.partition=gpu.
defaults: [submitit_slurm, _self_]

submitit_folder: ${hydra.sweep.dir}/logs/%j
gpus_per_node: 1
cpus_per_task: 2
mem_gb: 8
timeout_min: 240
signal_delay_s: 120  # so long before the time limit, a job saves and requeues itself
max_num_timeout: 20
additional_parameters:
  requeue: true  # also after pre-emption or the loss of a node
