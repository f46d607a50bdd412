# Each instance is a random feeder, so the agent has no parameter per branch and serves any grid.
defaults: [dnr, _self_]

name: dnr_general
grid: null
instances: 50
methods: [learned, learned+exchange, learned+beam, reduction, reduction+exchange, exchange, min-flow]
training:
  steps: 16000
  batch: 48
  width: 24
  rounds: 4
  episodes: 2
  validation_instances: 400
  identity: false
  guidance: 1.0
