"""Playing episodes, and cutting them into multi-step transitions."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch

from agents.replay import Transitions, join_graphs, select_graphs, to_device
from gridtopo.arrays import BoolArray, FloatArray, IntArray
from gridtopo.reduction.interface import Graphs, Guide, Reduction, View

Actor = Callable[[Graphs, int], FloatArray]  # a Policy that is given the graphs and n_actions


class ReductionEnv(Protocol):
    """A vector environment. What a slot does after its first episode has ended is ignored."""

    @property
    def reduction(self) -> Reduction: ...
    def reset(self, *, seed: int | None = None) -> Any: ...
    def step(self, actions: Any) -> tuple: ...
    def new_guide(self) -> Guide: ...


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
    view: View,
    epsilon: float,
    horizon: int,
    guided: bool,
    device: torch.device,
) -> Transitions:
    """One epsilon-greedy episode in each of the environment's slots, seeded from torch."""
    env_seed, own_seed = torch.randint(2**62, (2,)).tolist()
    env.reset(seed=env_seed)
    rng, guide = np.random.default_rng(own_seed), env.new_guide() if guided else None
    batch, n_actions = len(env.reduction), env.reduction.n_actions
    states, regrets, choices, costs, alive = [], [], [], [], [np.ones(batch, dtype=bool)]
    while alive[-1].any():
        graphs = env.reduction.graphs(view)
        regrets.append(guide.regrets(graphs) if guide else np.zeros(len(graphs.action)))
        graph, legal = np.arange(batch).repeat(graphs.branch_count), graphs.action >= 0
        values = np.nan_to_num(actor(graphs, n_actions)[graph, graphs.action])
        values = np.where((rng.random(batch) < epsilon)[graph], rng.random(len(graph)), values)
        # Sorted by graph and then by value, each graph's choice is the first of its nodes.
        order = np.append(np.lexsort((values, ~legal, graph)), 0)
        first = graphs.branch_count.cumsum() - graphs.branch_count
        _, reward, ended, cut, _ = env.step(graphs.action[order[first]])
        states.append(to_device(graphs, device))
        choices.append(order[first] - first)
        costs.append(-reward)
        alive.append(alive[-1] & ~ended & ~cut)

    kept = np.array(alive[:-1])
    sums, ahead = multi_step(np.array(costs), kept, horizon)
    graphs, rows = select_graphs(
        join_graphs(states), torch.tensor(np.flatnonzero(kept), device=device)
    )
    return Transitions(
        graphs,
        torch.tensor(np.concatenate(regrets), dtype=torch.float32, device=device)[rows],
        torch.tensor(np.array(choices)[kept], device=device),
        torch.tensor(sums, dtype=torch.float32, device=device),
        torch.tensor(ahead, device=device),
    )
