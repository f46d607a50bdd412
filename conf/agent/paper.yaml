# The monograph's network, hyperparameters and stop rule.
name: paper
steps: 75000  # 25,000 episodes of dnr33, in case the stop rule is never met; its run took 21,871
episodes: 1
network:
  kind: paper
  width: 12
  rounds: 7  # its eight time steps count the initial one
  identity: false
learner:
  learning_rate: 3e-2
  anneal: false
  max_gradient: 0
  batch: 32
  memory: 128
  transitions: 1
  reuse: 19.2  # three updates per five-step episode
  horizon: 3
  double: true
  discount: 0.9
  target_period: 50
  huber: 1.0
  epsilon_start: 0.9
  epsilon_end: 0.001
  epsilon_decay: 400
  guidance: 0
stop_share: 0.9
