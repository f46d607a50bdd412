# This machine. As many jobs run at once as its cores allow.
defaults: [submitit_local, _self_]

submitit_folder: ${hydra.sweep.dir}/logs/%j
timeout_min: 525600  # it counts the wait for a core too, so it is set out of the way
