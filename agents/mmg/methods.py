"""The microgrid methods, by name. Each gives schedules; the scorer judges them."""

from pathlib import Path

import numpy as np

from agents.checkpoint import Checkpoint, load_checkpoint, shipped_checkpoints
from agents.mmg.law import LyapunovLaw
from agents.mmg.learned import LearnedRule
from agents.names import MICROGRID_METHODS
from gridtopo.arrays import FloatArray, IntArray
from gridtopo.errors import InputError
from gridtopo.microgrids.control import Rule, follow
from gridtopo.microgrids.features import FEATURE_SET
from gridtopo.microgrids.lookahead import lookahead
from gridtopo.microgrids.plant import Plant, Timing
from gridtopo.microgrids.system import System
from gridtopo.microgrids.verdict import FALSIFIED, Verdict

_METHOD_OF_KIND = {"switching": "learned", "lyapunov": "lyapunov"}


def checkpoints_for(system: System, where: str | Path | None) -> dict[str, Checkpoint]:
    """By method: the shipped ones for this system, of which the named one replaces its like."""

    def fits(one: Checkpoint) -> bool:
        card = one.card
        return card.architecture.kind in _METHOD_OF_KIND and card.grid_fingerprint == system.fingerprint

    found = list(filter(fits, map(load_checkpoint, shipped_checkpoints().values())))
    if where is not None:
        found.append(named := load_checkpoint(where))
        if not fits(named):
            raise InputError(
                f"{named.folder}: this checkpoint is for another grid ({named.card.grid}), not for "
                f"{system.name}. Leave it out, or train one with env=mmg env.grid=PATH."
            )
    return {method_of(one): one for one in found}


def method_of(checkpoint: Checkpoint) -> str:
    return _METHOD_OF_KIND[checkpoint.card.architecture.kind]


def timing_of(checkpoint: Checkpoint) -> Timing:
    try:
        return Timing(**checkpoint.card.configuration["env"]["timing"])
    except (KeyError, TypeError, ValueError):
        raise checkpoint.damaged("its card states no usable timing") from None


def verdicts_of(checkpoint: Checkpoint) -> dict[str, Verdict]:
    """On the `region`, by the falsifier, and on its `core`, by branch-and-bound."""
    try:
        verdicts = {name: Verdict(**one) for name, one in checkpoint.card.certificate.items()}
        if 0 < verdicts["region"].level < np.inf and all(map(str, verdicts.values())):
            return verdicts
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise checkpoint.damaged("its card states no region, as when training was interrupted")


class Methods:
    """The methods for one plant."""

    def __init__(self, plant: Plant, checkpoints: dict[str, Checkpoint]) -> None:
        self.plant, self.checkpoints = plant, checkpoints
        self.rules: dict[str, Rule] = {}

    @property
    def available(self) -> list[str]:
        usable = {"lookahead", "none", *self.checkpoints}
        return [method for method in MICROGRID_METHODS if method in usable]

    @property
    def law(self) -> LyapunovLaw:
        self.check("lyapunov")
        law = self.rules["lyapunov"]
        assert isinstance(law, LyapunovLaw)
        return law

    def check(self, method: str) -> None:
        """Load the method, or refuse it."""
        if method not in MICROGRID_METHODS:
            raise InputError(f"The method {method!r} is unknown; use {', '.join(MICROGRID_METHODS)}.")
        if method not in self.available:
            agent = " agent=lyapunov" if method == "lyapunov" else ""
            raise InputError(
                f"{self.plant.system.name}: {method} has no checkpoint for this system. Use "
                f"lookahead, or name one trained by python -m train env=mmg env.grid=PATH{agent}."
            )
        if method in self.checkpoints and method not in self.rules:
            checkpoint = self.checkpoints[method]
            try:
                self.rules[method] = self._rule(checkpoint)
            except InputError:
                raise
            except ValueError as error:
                raise checkpoint.damaged(str(error)) from None

    def _rule(self, checkpoint: Checkpoint) -> Rule:
        card, timing = checkpoint.card, self.plant.timing
        if method_of(checkpoint) == "lyapunov":
            region = verdicts_of(checkpoint)["region"]
            level = 0.0 if region.status == FALSIFIED else region.level
            return LyapunovLaw(self.plant, card.architecture, checkpoint.weights, level)
        if card.feature_scaling != FEATURE_SET:
            raise ValueError("its features are not those of this problem")
        trained = timing_of(checkpoint)
        if (trained.period, trained.dwell) != (timing.period, timing.dwell):
            raise InputError(
                f"{checkpoint.folder}: this agent was trained with a period of {trained.period} s "
                f"and a dwell time of {trained.dwell} s; use those, or train another."
            )
        return LearnedRule(self.plant, card.architecture, checkpoint.weights)

    def schedules(self, method: str, states: FloatArray) -> IntArray:
        """The topology in each control period, (batch, periods)."""
        self.check(method)
        if method == "none":
            return np.zeros((len(states), self.plant.timing.periods), np.int64)
        if method == "lookahead":
            return lookahead(self.plant, states)
        return follow(self.plant, self.rules[method], states)
