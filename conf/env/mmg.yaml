# Any multi-microgrid system: env=mmg env.grid=PATH
defaults:
  - _self_
  - override /agent@_global_.agent: switching_dqn

problem: mmg
name: mmg
grid: ???
faults:
  seconds: [0.02, 0.35]
  admittance_pu: [5.0, 15.0]
timing:
  period: 0.1
  dwell: 0.2
  horizon: 20.0
instances: 1000
methods: null  # none, lookahead, and each agent that has a checkpoint
validation_instances: 2000
steps: 4000  # of the learned agent
discount: 0.975  # per period, for the agents of stable-baselines3
