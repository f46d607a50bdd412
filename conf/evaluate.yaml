defaults:
  - command
  - agent: null  # not used here, but an env may name one
  - env: dnr33
  - _self_

checkpoint: null  # the shipped one; a list, a pattern or a folder of runs compares several
methods: null  # the env's own list; MODULE:NAME is a method of your own
instances: null  # the env's own number
references: null  # the shipped optima, or else computed now
time_limit: null  # seconds per instance
solver: auto  # for the method exact
device: cpu
run_dir: null  # under runs: the unfinished one of these settings, or else a new one

hydra:
  help:
    header: "python -m evaluate: measure methods against reference optima.\n"
