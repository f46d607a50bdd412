defaults:
  - command
  - agent: null  # not used here, but an env may name one
  - env: dnr33
  - _self_

instances: null  # the env's own number
shards: 1  # jobs that share the work, as in -m shards=4 shard=0,1,2,3
shard: 0
run_dir: null  # ENV-references, under runs

hydra:
  help:
    header: "python -m evaluate.references: compute the reference optima of a test set.\n"
