defaults: [ots, _self_]

name: ots118
grid: ots118
scenarios:
  level: [0.95, 1.0]
instances: 100
reference:
  time_limit: 0  # no solver closes this one in reasonable time
training:
  steps: 5500
  reuse: 6.0
  overview: 48
  validation_instances: 150
