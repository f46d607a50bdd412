# Any transmission grid: env=ots env.grid=PATH
problem: ots
name: ots
grid: ???
rules:
  max_open: 5
  max_splits: 0
  n_minus_1: false
scenarios:
  level: [0.9, 1.0]
  each: [0.9, 1.1]
instances: 20
methods: [learned, greedy, ranking, fixed, none]
reference:
  solver: auto
  time_limit: 10
  search_first: true  # false: the mixed-integer model alone
training:
  steps: 3000
  episodes: 32
  batch: 48
  validation_instances: 100
  reuse: 5.0
  width: 24
  rounds: 1
  identity: true
