"""What a reduction problem supplies to be trained on."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

from agents.experience import ReductionEnv
from gridtopo.arrays import BoolArray
from gridtopo.reduction.interface import Policy, Reduction, View
from train.settings import TrainSettings


class Task(Protocol):
    grid: str | None  # None where every episode may have another
    fingerprint: str | None
    n_actions: int

    def features(self, view: View) -> tuple[str, int, int]:
        """The name of the feature set, and how many features a bus and a branch node have."""

    def knowledge(self) -> dict[str, Any]:
        """What an agent needs beside its weights; it goes into the card's configuration."""

    def environments(self, episodes: int, seed: int) -> Iterator[ReductionEnv]: ...

    def validator(self) -> Callable[[Policy], dict[str, float]]:
        """Scores a policy on instances that no test set holds; `mean_gap_percent` decides."""

    def matches_classical(self, finished: Reduction) -> BoolArray:
        """Which episodes ended no worse than the hand-made rule, for the monograph's stop rule."""


def task_for(settings: TrainSettings) -> Task:
    if settings.env.problem == "ots":
        from train.ots import SwitchingTask

        return SwitchingTask(settings.env)
    from train.dnr import ReconfigurationTask

    return ReconfigurationTask(settings.env)
