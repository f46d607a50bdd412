defaults: [dnr, _self_]

name: dnr33
grid: dnr33
scenarios:
  load: [0.5, 2.0]
  v_sub: [0.975, 1.025]
instances: 2000
reference:
  time_limit: 600
  search_first: false
training:
  steps: 10000
  batch: 128
  width: 16
  rounds: 2
  episodes: 128
  validation_instances: 2000
