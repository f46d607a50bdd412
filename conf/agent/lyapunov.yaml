name: lyapunov
steps: 6000
learner:
  width: 32
  learning_rate: 4e-3
  batch: 192
  memory: 1024
  round_updates: 8
  decay: 0.3
  growth: 1.0
  plainness: 0.0
  starts: 256
  boxes: 2000
