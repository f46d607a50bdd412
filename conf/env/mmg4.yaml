defaults: [mmg, _self_]

name: mmg4
grid: mmg4
steps: 600
