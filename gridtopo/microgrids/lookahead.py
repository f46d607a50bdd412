"""The baseline that simulates every topology and takes the best."""

import time

import numpy as np

from gridtopo.arrays import FloatArray, IntArray
from gridtopo.microgrids.plant import Plant
from gridtopo.microgrids.scoring import survives_replays


def lookahead(plant: Plant, states: FloatArray, deadline: float = np.inf) -> IntArray:
    """Schedules with at most one switching, at the first instant at which one is stable.

    Each period it holds every topology to the horizon, and commits to the best that survives
    the scorer's replays. So it saves every fault that one switching can save, unless
    `time.monotonic()` passes the deadline first.
    """
    periods = plant.timing.periods
    schedules = np.zeros((len(states), periods), np.int64)
    rows, now = np.arange(len(states)), states
    for period in range(periods):
        allowed = np.ones((len(rows), len(plant)), dtype=bool)
        allowed[:, 0], done = period == 0, np.zeros(len(rows), dtype=bool)
        while len(asked := np.flatnonzero(allowed.any(axis=1))):
            best = plant.best_to_hold(now[asked], periods - period, allowed[asked])
            allowed[asked[best < 0]] = False
            asked, best = asked[best >= 0], best[best >= 0]
            tried = np.where(np.arange(periods) < period, 0, best[:, None])
            good = survives_replays(plant, states[rows[asked]], tried)
            schedules[rows[asked[good]]], done[asked[good]] = tried[good], True
            allowed[asked, best], allowed[asked[good]] = False, False
        rows, now = rows[~done], now[~done]
        if not len(rows) or time.monotonic() > deadline:
            break
        now = plant.advance(now, 0, plant.timing.period)
    return schedules
