"""Keeping the best checkpoint of a run."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from agents.checkpoint import Card, Checkpoint

Weights = dict[str, np.ndarray]


class BestKeeper:
    """Validates weights, and saves them whenever the score `key` has never been lower."""

    def __init__(
        self, validate: Callable[[Weights], dict[str, float]], key: str, card: Card, folder: Path
    ) -> None:
        self._validate, self._key, self._card, self._folder = validate, key, card, folder
        self.best, self.latest = float("inf"), float("inf")

    def consider(self, weights: Weights, step: int, log: SummaryWriter) -> None:
        if not all(np.isfinite(values).all() for values in weights.values()):
            self.latest = float("nan")
            return
        scores = self._validate(weights)
        for name, value in scores.items():
            log.add_scalar(f"validation/{name}", value, step)
        self.latest = scores[self._key]
        if self.latest < self.best:
            self.best = self.latest
            Checkpoint(replace(self._card, step=step, validation=scores), weights).save(
                self._folder
            )
