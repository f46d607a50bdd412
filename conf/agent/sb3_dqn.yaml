# stable-baselines3's DQN on legal actions, with the GGNN as its feature extractor.
name: sb3_dqn
algorithm: dqn
steps: 8000  # about the time that ggnn_dqn takes on dnr33
network:
  width: 16
  rounds: 1
  overview: 64
learner:
  learning_rate: 1e-2
  batch: 64
  episodes: 16
  discount: ${oc.select:env.discount,1.0}
  reward_scale: 100.0
  memory: 8000
  target_period: 50
  epsilon_start: 0.2
  epsilon_end: 0.1
