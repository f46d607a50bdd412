# Any feeder: env=dnr env.grid=PATH
problem: dnr
name: dnr
grid: ???
scenarios:
  load: [0.5, 1.5]
  pv: [0.0, 1.0]
  v_sub: null
instances: 20
methods: [learned, learned+exchange, learned+beam, reduction, reduction+exchange, exchange, min-flow, fixed]
reference:
  solver: auto
  time_limit: 10
  search_first: true
training:
  steps: 5000
  batch: 32
  episodes: 8
  validation_instances: 200
  width: 24
  rounds: 3
  identity: true
  overview: 64
  guidance: 3.0
