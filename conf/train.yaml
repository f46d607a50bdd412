defaults:
  - command
  - agent: ggnn_dqn  # before env, so that an env may choose another
  - env: dnr33
  - _self_

seed: 0
device: auto
threads: 1  # the graphs are too small to gain from more
steps: ${agent.steps}  # gradient updates
validations: 20
instances: null  # test instances in the closing gap table; 0 for no table
run_dir: null  # a new folder under runs/

hydra:
  help:
    header: "python -m train: train an agent, then print its gap table.\n"
