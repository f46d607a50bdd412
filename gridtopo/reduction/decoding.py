"""From action values to finished topologies."""

import time
from collections.abc import Callable
from itertools import count
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gridtopo.arrays import BoolArray, IntArray
from gridtopo.reduction.interface import Policy, Reduction

MAX_ATTEMPTS = 4000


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
    path: list[int]
    kept: int  # so many actions at the start of the path are fixed for its revisions
    forbidden: BoolArray
    closed: BoolArray


def backtrack(
    start: Reduction, policy: Policy, max_attempts: int = MAX_ATTEMPTS, deadline: float = np.inf
) -> BoolArray:
    """Revise the greedy path of one instance until its topology is feasible.

    A revision keeps the first actions of a path, forbids the next and finishes greedily, so no
    topology comes up twice. The least-violating path is revised first. After a first success,
    paths that are cheaper than it are revised, cheapest first. Returns the best topology seen
    once none is left, or after about `max_attempts` revisions.
    """
    numbers = count()

    def finish(state: Reduction, heads: list[list[int]], forbidden: BoolArray) -> list[_Attempt]:
        state.forbid(forbidden)
        padded = np.full((max(map(len, heads)), len(heads)), -1)
        for row, head in enumerate(heads):
            padded[: len(head), row] = head
        for actions in padded:
            state.step(actions)
        tails = greedy(state, policy).tolist()
        (objective, excess), closed = (one.tolist() for one in state.outcome()), state.closed
        return [
            _Attempt(
                excess[row],
                objective[row],
                next(numbers),
                head + [action for action in tail if action >= 0],
                len(head),
                forbidden[row],
                closed[row],
            )
            for row, (head, tail) in enumerate(zip(heads, tails, strict=True))
        ]

    nothing = np.zeros((1, start.n_actions), dtype=bool)
    (best,) = waiting = finish(start.take(np.zeros(1, np.int64)), [[]], nothing)
    made = 0
    while waiting and made < max_attempts and time.perf_counter() < deadline:
        if best.excess == 0:
            waiting = [attempt for attempt in waiting if attempt.objective < best.objective]
        waiting.sort(key=attrgetter("excess" if best.excess else "objective"), reverse=True)
        heads: list[list[int]] = []
        masks = []
        # Batches grow with the search, since a hard case will need them all anyway.
        while waiting and len(heads) < min(12 + made // 3, 200):
            parent = waiting.pop()
            for depth in range(parent.kept, len(parent.path))[-min(max_attempts - made, 64) :]:
                heads.append(parent.path[:depth])
                masks.append(parent.forbidden.copy())
                masks[-1][parent.path[depth]] = True
        if not heads:
            break
        made += len(heads)
        revised = finish(start.take(np.zeros(len(heads), np.int64)), heads, np.array(masks))
        waiting += [attempt for attempt in revised if attempt.excess < np.inf]
        best = min(best, *revised)
    return best.closed


def decode(
    start: Callable[[IntArray], Reduction],
    batch: int,
    policy: Policy,
    finish: Callable[[Reduction], object] | None = None,
    seconds: float = np.inf,
    max_attempts: int = MAX_ATTEMPTS,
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
        closed[row] = backtrack(start(np.array([row])), policy, max_attempts, deadline)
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
