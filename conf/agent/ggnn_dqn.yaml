name: ggnn_dqn
steps: ${env.training.steps}
episodes: ${env.training.episodes}
network:
  kind: ggnn
  width: ${env.training.width}
  rounds: ${env.training.rounds}
  identity: ${env.training.identity}
  overview: ${oc.select:env.training.overview,0}
learner:
  learning_rate: 5e-3
  anneal: true
  max_gradient: 1.0
  batch: ${env.training.batch}
  memory: 8000
  transitions: 640
  reuse: ${oc.select:env.training.reuse,3.0}
  horizon: 3
  double: true
  discount: 1.0
  target_period: 100
  huber: 0.05
  epsilon_start: 0.3
  epsilon_end: 0.05
  epsilon_decay: 300
  guidance: ${oc.select:env.training.guidance,1.0}
stop_share: null
