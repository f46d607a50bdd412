defaults: [dnr, _self_]

name: dnr118
grid: dnr118
instances: 100
reference:
  time_limit: 60
