defaults: [ots, _self_]

name: bussplit14
grid: bussplit14
rules:
  max_open: 1
  max_splits: 1
scenarios:
  level: [0.9, 1.2]
  each: [0.6, 1.4]
instances: 500
reference:
  time_limit: 60
training:
  validation_instances: 400
  steps: 2000
