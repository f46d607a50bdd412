defaults: [ots, _self_]

name: ots30
grid: ots30
rules:
  max_open: 3
scenarios:
  level: [0.8, 1.1]
  each: [0.7, 1.3]
instances: 500
reference:
  time_limit: 60
training:
  validation_instances: 1000
  width: 32
  batch: 256
  reuse: 128.0  # the guide's linear programs make a transition dear
