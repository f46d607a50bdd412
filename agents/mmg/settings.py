from dataclasses import dataclass
@dataclass
class DQNSettings:
    width: int = 128
    layers: int = 3
    learning_rate: float = 2e-3
    batch: int = 512
    memory: int = 65536
    episodes: int = 512
    play_period: int = 2
    target_rate: float = 0.1
    foresight: float = 4.0
    contrast: float = 3.0
    epsilon: float = 0.05
    restart_rate: float = 0.4
    calm_rate: float = 12
    weight_decay: float = 0.02
    idle_rate: float = 8
    stakes: float = 0.04
