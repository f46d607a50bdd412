defaults:
  - command
  - agent: null  # not used here, but an env may name one
  - env: dnr33
  - _self_

checkpoint: null  # the shipped one
methods: null  # the env's own list
instances: null  # the env's own number
references: null  # the shipped optima, or else computed now
time_limit: null  # seconds per instance
solver: auto  # for the method exact
device: cpu
run_dir: null  # a new folder under runs/

hydra:
  help:
    header: "python -m evaluate: measure methods against reference optima.\n"
