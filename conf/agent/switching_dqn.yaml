name: switching_dqn
steps: ${env.steps}
learner:
  width: 128
  layers: 3
  learning_rate: 4e-3
  weight_decay: 0.02
  batch: 1024
  memory: 131072
  episodes: 512
  target_rate: 0.3
  foresight: 4.0
  contrast: 8.0
  epsilon: 0.05
  restart_rate: 0.3
  idle_rate: 8.0
  stakes: 0.04
