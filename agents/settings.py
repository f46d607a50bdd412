"""Hyperparameters of the double-DQN learner."""

from dataclasses import dataclass

from gridtopo.errors import InputError


@dataclass
class LearnerSettings:
    learning_rate: float
    anneal: bool  # linearly to zero
    max_gradient: float  # 0 for no clipping
    batch: int
    memory: int
    transitions: int  # played between bursts of updates
    reuse: float  # how often a transition is sampled, on average
    horizon: int  # steps in a return
    discount: float  # applied once per return, as in the monograph
    target_period: int
    huber: float
    epsilon_start: float
    epsilon_end: float
    epsilon_decay: float  # updates per factor e
    guidance: float  # weight of the loss on the guide's regrets; 0 for double DQN alone

    def __post_init__(self) -> None:
        shares = ("discount", "epsilon_start", "epsilon_end")
        for name, value in vars(self).items():
            if name in shares:
                good, wanted = 0 <= value <= 1, "from 0 to 1"
            elif name in ("anneal", "max_gradient", "guidance"):
                good, wanted = 0 <= value < 1e12, "zero or more"
            else:
                good, wanted = 0 < value < 1e12, "above zero"
            if not good:
                raise InputError(f"agent.learner.{name}={value}: it must be {wanted}.")
