"""What a problem supplies to be evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from agents.checkpoint import Checkpoint
from evaluate.settings import EvaluationSettings
from gridtopo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Training seeds are plain integers, whose streams never meet these spawned ones.
TEST, VALIDATION, BASELINE = 1, 2, 3


def stream(purpose: int, index: int) -> np.random.Generator:
    """The random numbers behind one instance."""
    return np.random.default_rng(np.random.SeedSequence(0, spawn_key=(purpose, index)))


@dataclass(frozen=True)
class Reference:
    """The best known of one test instance."""

    instance: int
    status: str  # optimal (proved), feasible (best known), infeasible (proved) or unknown
    objective: float | None
    bound: float | None
    open: list[str]
    solver: str


@dataclass(frozen=True)
class Trial:
    """One method's answer to one instance, as the scorer judges it."""

    open: list[str]
    objective: float
    feasible: bool
    seconds: float
    solver: str | None = None


class Benchmark(Protocol):
    name: str
    objective: str  # what is minimised, with its unit

    def identity(self) -> dict[str, Any]:
        """All that decides the test instances."""

    def solve_reference(self, instance: int) -> Reference: ...

    def rescore(self, instance: int, opened: list[str]) -> tuple[float, bool]:
        """The objective and feasibility of a stored answer."""

    def check(self, method: str) -> None:
        """Raise InputError unless the method can run."""

    def runner(self, method: str) -> Callable[[int], Trial]:
        """The method, loaded and warm."""

    def agent(self) -> dict[str, Any] | None:
        """Which checkpoint was used, if any."""

    def figure(self, instance: int, answers: dict[str, list[str]]) -> "Figure": ...


def agent_summary(checkpoint: Checkpoint | None) -> dict[str, Any] | None:
    if checkpoint is None:
        return None
    card = checkpoint.card
    return {"command": card.command, "step": card.step, "validation": card.validation}


def benchmark_for(settings: EvaluationSettings) -> Benchmark:
    if settings.env.problem == "ots":
        from evaluate.ots import SwitchingBenchmark

        return SwitchingBenchmark(settings)
    if settings.env.problem != "dnr":
        raise InputError(f"env.problem={settings.env.problem} is unknown; choose an env= instead.")
    from evaluate.dnr import ReconfigurationBenchmark

    return ReconfigurationBenchmark(settings)
