"""The configuration of a training run; conf/ holds the values."""

from dataclasses import dataclass

from agents.settings import LearnerSettings
from evaluate.settings import EnvSettings, at_least
from gridtopo.errors import InputError


@dataclass
class NetworkSettings:
    kind: str
    width: int
    rounds: int
    identity: bool
    overview: int = 0


@dataclass
class AgentSettings:
    name: str
    steps: int
    episodes: int
    network: NetworkSettings
    learner: LearnerSettings
    stop_share: float | None  # the monograph's stop rule; None runs all steps

    def __post_init__(self) -> None:
        at_least(1, **{"agent.episodes": self.episodes})
        if self.network.kind == "paper" and self.learner.guidance:
            raise InputError("The monograph's network predicts no regret; set guidance=0.")


@dataclass
class RunSettings:
    """What the runs of every problem share."""

    seed: int
    device: str
    threads: int
    steps: int
    validations: int
    instances: int | None
    run_dir: str | None

    def __post_init__(self) -> None:
        at_least(0, seed=self.seed, steps=self.steps, instances=self.instances)
        at_least(1, threads=self.threads, validations=self.validations)


@dataclass
class TrainSettings(RunSettings):
    env: EnvSettings
    agent: AgentSettings
