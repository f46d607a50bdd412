"""From action values to finished topologies."""

import heapq
import time
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from gridtopo.arrays import BoolArray, IntArray
from gridtopo.reduction.interface import Policy, Reduction


def greedy(state: Reduction, policy: Policy) -> IntArray:
    """Take the best-valued action until none is left. Returns them, (batch, steps); -1 pads."""
    rows, taken = np.arange(len(state)), []
    while state.n_actions:
        values = policy(state)
        best = values.argmin(axis=1)
        legal = values[rows, best] < np.inf
        if not legal.any():
            break
        taken.append(np.where(legal, best, -1))
        state.step(taken[-1])
    return np.array(taken, dtype=np.int64).reshape(-1, len(state)).T


class _Attempt(NamedTuple):
    excess: float
    objective: float
    number: int  # breaks ties, so that arrays are never compared
    path: IntArray
    kept: int  # so many actions at the start of the path are fixed for its revisions
    forbidden: BoolArray
    closed: BoolArray


def backtrack(
    start: Reduction, policy: Policy, max_attempts: int = 2000, deadline: float = np.inf
) -> BoolArray:
    """Revise the greedy path of one instance until its topology is feasible.

    A revision keeps the first actions of a path, forbids the next and finishes greedily, so no
    topology comes up twice. The least-violating path is revised first. After a first success,
    a fortieth of `max_attempts` more go to finding a cheaper one. Returns the best topology seen.
    """
    numbers = count()

    def finish(state: Reduction, heads: list[IntArray], forbidden: BoolArray) -> list[_Attempt]:
        state.forbid(forbidden)
        for depth in range(max(map(len, heads))):
            state.step(np.array([head[depth] if depth < len(head) else -1 for head in heads]))
        tails = greedy(state, policy)
        (objective, excess), closed = state.outcome(), state.closed
        return [
            _Attempt(
                *(excess[row], objective[row], next(numbers)),
                *(np.concatenate([head, tail[tail >= 0]]), len(head), forbidden[row], closed[row]),
            )
            for row, (head, tail) in enumerate(zip(heads, tails, strict=True))
        ]

    nothing = np.zeros((1, start.n_actions), dtype=bool)
    (best,) = queue = finish(start.take(np.zeros(1, np.int64)), [np.zeros(0, np.int64)], nothing)
    left = max_attempts if best.excess > 0 else 0
    while queue and left > 0 and time.perf_counter() < deadline:
        parent = heapq.heappop(queue)
        if best.excess == 0 and parent.objective > best.objective:
            continue
        depths = np.arange(parent.kept, len(parent.path))[-min(left, 32) :]
        if not len(depths):
            continue
        forbidden = np.tile(parent.forbidden, (len(depths), 1))
        forbidden[np.arange(len(depths)), parent.path[depths]] = True
        copies = start.take(np.zeros(len(depths), np.int64))
        left -= len(depths)
        for attempt in finish(copies, [parent.path[:depth] for depth in depths], forbidden):
            if attempt.excess < np.inf:
                heapq.heappush(queue, attempt)
            if attempt.excess == 0 < best.excess:
                left = max_attempts // 40
            best = min(best, attempt)
    return best.closed


def decode(
    start: Callable[[IntArray], Reduction],
    batch: int,
    policy: Policy,
    finish: Callable[[Reduction], object] | None = None,
    seconds: float = np.inf,
) -> BoolArray:
    """One greedy pass, then backtracking for up to `seconds` on each infeasible instance.

    `start(rows)` gives fresh states. `finish` may stand in for the greedy pass with a faster one.
    """
    state = start(np.arange(batch))
    if finish is None:
        greedy(state, policy)
    else:
        finish(state)
    closed = state.closed
    for row in np.flatnonzero(state.outcome()[1] > 0) if seconds > 0 else ():
        deadline = time.perf_counter() + seconds
        closed[row] = backtrack(start(np.array([row])), policy, deadline=deadline)
    return closed


def beam_search(start: Reduction, policy: Policy, width: int) -> BoolArray:
    """Follow the `width` best-valued topologies of one instance, and return the best at the end.

    The greedy path always stays in the beam, so the result is never worse than its result.
    """
    state = start.take(np.zeros(1, np.int64))
    paths: list[frozenset[int]] = [frozenset()]
    while state.n_actions:
        values = policy(state) + state.cost_so_far[:, None]
        rows, actions = np.nonzero(values < np.inf)
        if not len(rows):
            break
        ranked = values[rows, actions]
        if rows[0] == 0:
            ranked[np.argmin(ranked[rows == 0])] = -np.inf
        chosen: dict[frozenset[int], int] = {}
        for index in np.argsort(ranked, kind="stable"):
            chosen.setdefault(paths[rows[index]] | {int(actions[index])}, index)
            if len(chosen) == width:
                break
        paths, picked = list(chosen), list(chosen.values())
        state = state.take(rows[picked])
        state.step(actions[picked])
    objective, excess = state.outcome()
    return state.closed[np.lexsort((objective, excess))[0]]
