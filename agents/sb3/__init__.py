"""The standard agents of stable-baselines3, with the GGNN as their feature extractor."""
