defaults:
  - command
  - agent: ggnn_dqn  # before env, so that an env may choose another
  - env: dnr33
  - _self_

seed: 0
device: auto
threads: 1  # 0 for all the cores granted; the graphs are too small to gain much
steps: ${agent.steps}  # gradient updates
validations: 20
save_seconds: 60  # between saves of the whole state, which also follow each validation
instances: null  # test instances in the closing gap table; 0 for no table
run_dir: null  # named after the settings, under runs

hydra:
  help:
    header: "python -m train: train an agent, then print its gap table.\n"
