"""When the monograph stops training."""

from collections import deque
from collections.abc import Iterable
from typing import Any

WINDOW = 100


class StopRule:
    """Met when the share of the last 100 episodes that matched the classical rule has stayed at
    `threshold` or above for 100 episodes more."""

    def __init__(self, threshold: float) -> None:
        self._threshold, self._held = threshold, 0
        self._recent: deque[bool] = deque(maxlen=WINDOW)
        self.episodes = 0

    @property
    def share(self) -> float:
        return sum(self._recent) / WINDOW

    @property
    def met(self) -> bool:
        return self.episodes > 2 * WINDOW and self._held > WINDOW

    def record(self, matched: Iterable[bool]) -> None:
        for outcome in matched:
            self._recent.append(bool(outcome))
            self.episodes += 1
            self._held = self._held + 1 if self.share >= self._threshold else 0

    def state_dict(self) -> dict[str, Any]:
        return {"recent": list(self._recent), "held": self._held, "episodes": self.episodes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._recent = deque(state["recent"], maxlen=WINDOW)
        self._held, self.episodes = state["held"], state["episodes"]
