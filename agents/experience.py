"""Playing episodes, and cutting them into multi-step transitions."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from agents.replay import Transitions, first_rows, join_graphs, select_graphs, to_device, upload
from gridtopo.arrays import BoolArray, FloatArray, IntArray
from gridtopo.reduction.interface import Graphs, Guide, Reduction, View


class ReductionEnv(Protocol):
    """A vector environment. What a slot does after its first episode has ended is ignored."""

    @property
    def reduction(self) -> Reduction: ...
    def reset(self, *, seed: int | None = None) -> Any: ...
    def step(self, actions: Any) -> tuple: ...
    def new_guide(self) -> Guide: ...


class Move(NamedTuple):
    """One step of a batch of episodes."""

    graphs: Graphs[Tensor]
    outline: Graphs  # on the host; only its actions, counts and scales are read
    rows: IntArray  # (batch,), the branch nodes taken


# From episodes that have just started, and epsilon, to their moves.
Actor = Callable[[Reduction, float, np.random.Generator], Iterator[Move]]


def host_actor(
    values_of: Callable[[Graphs, int], FloatArray], view: View, device: torch.device
) -> Actor:
    """Decides each move when it is asked for, from the state that the environment has reached."""

    def moves(state: Reduction, epsilon: float, rng: np.random.Generator) -> Iterator[Move]:
        while True:
            graphs, batch = state.graphs(view), len(state)
            graph, legal = np.arange(batch).repeat(graphs.branch_count), graphs.action >= 0
            values = np.nan_to_num(values_of(graphs, state.n_actions)[graph, graphs.action])
            values = np.where((rng.random(batch) < epsilon)[graph], rng.random(len(graph)), values)
            # Sorted by graph and then by value, each graph's choice is the first of its nodes.
            order = np.append(np.lexsort((values, ~legal, graph)), 0)
            yield Move(to_device(graphs, device), graphs, order[first_rows(graphs.branch_count)])

    return moves


def multi_step(costs: FloatArray, alive: BoolArray, horizon: int) -> tuple[FloatArray, IntArray]:
    """From (steps, batch), for each step that is alive: `Transitions.cost` and `.ahead`."""
    costs = np.where(alive, costs, 0)
    sums = np.array([costs[step : step + horizon].sum(axis=0) for step in range(len(costs))])
    place, ahead = alive.cumsum().reshape(alive.shape), np.zeros(alive.shape, np.int64)
    ahead[:-horizon] = (place[horizon:] - place[:-horizon]) * alive[horizon:]
    return sums[alive], ahead[alive]


def play(
    env: ReductionEnv,
    actor: Actor,
    epsilon: float,
    horizon: int,
    guided: bool,
    rng: np.random.Generator,
) -> Transitions:
    """One epsilon-greedy episode in each of the environment's slots."""
    env.reset(seed=int(rng.integers(2**62)))
    guide, moves = env.new_guide() if guided else None, actor(env.reduction, epsilon, rng)
    states, counts, regrets, choices, costs = [], [], [], [], []
    alive = [np.ones(len(env.reduction), dtype=bool)]
    while alive[-1].any():
        state, outline, rows = next(moves)
        regrets.append(guide.regrets(outline) if guide else np.zeros(len(outline.action)))
        _, reward, ended, cut, _ = env.step(outline.action[rows])
        states.append(state)
        counts.append(np.column_stack([outline.bus_count, outline.branch_count]))
        choices.append(rows - first_rows(outline.branch_count))
        costs.append(-reward)
        alive.append(alive[-1] & ~ended & ~cut)

    kept, sizes, device = np.array(alive[:-1]), np.concatenate(counts), states[0].bus.device
    sums, ahead = multi_step(np.array(costs), kept, horizon)
    which = np.flatnonzero(kept)
    graphs, nodes = select_graphs(join_graphs(states), sizes, first_rows(sizes), which)
    regret = upload(np.concatenate(regrets, dtype=np.float32), device).index_select(0, nodes)
    cost = upload(sums.astype(np.float32), device)
    return Transitions(graphs, regret, cost, sizes[which], np.array(choices)[kept], ahead)
