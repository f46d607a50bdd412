# sb3-contrib's MaskablePPO, with the GGNN as its feature extractor.
name: maskable_ppo
algorithm: ppo
steps: 8000  # about the time that ggnn_dqn takes on dnr33
network:
  width: 16
  rounds: 1
  overview: 64
learner:
  learning_rate: 3e-3
  batch: 64
  episodes: 32
  discount: ${oc.select:env.discount,1.0}
  reward_scale: 10.0
  rollout: 10
  epochs: 2
  gae_lambda: 0.5
  clip: 0.2
  entropy: 0.05
