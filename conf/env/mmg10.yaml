defaults: [mmg, _self_]

name: mmg10
grid: mmg10
instances: 3000
validation_instances: 6000
steps: 40000
