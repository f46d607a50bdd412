name: lyapunov
steps: 4000
learner:
  width: 32
  learning_rate: 3e-3
  batch: 256
  memory: 4096
  round_updates: 10
  decay: 0.2
  growth: 0.3
  starts: 256
  boxes: 2000
