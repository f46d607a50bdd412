defaults:
  - command
  - agent: null  # not used here, but an env may name one
  - env: dnr33
  - _self_

instances: null  # the env's own number
run_dir: null  # runs/ENV-references

hydra:
  help:
    header: "python -m evaluate.references: compute the reference optima of a test set.\n"
