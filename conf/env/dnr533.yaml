defaults: [dnr, _self_]

name: dnr533
grid: dnr533
training:
  episodes: 4
  validation_instances: 50
