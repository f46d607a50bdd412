defaults: [dnr, _self_]

name: dnr136
grid: dnr136
instances: 100
reference:
  time_limit: 60
