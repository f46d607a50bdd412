"""Playing episodes, and cutting them into multi-step transitions."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.utils import scatter

from agents.replay import Transitions, first_rows, join_graphs, to_device
from gridtopo.arrays import FloatArray, IntArray
from gridtopo.reduction.interface import Graphs, Guide, Reduction, View
from models.layers import graph_index


class ReductionEnv(Protocol):
    """A vector environment whose episodes all take the same number of legal steps."""

    @property
    def reduction(self) -> Reduction: ...
    def reset(self, *, seed: int | None = None) -> Any: ...
    def step(self, actions: Any) -> tuple: ...
    def new_guide(self) -> Guide: ...


def best_nodes(graphs: Graphs[Tensor], values: Tensor) -> Tensor:
    """The row of each graph's lowest-valued legal branch node, (batch,)."""
    batch, nodes = len(graphs.scale), len(values)
    graph = graph_index(graphs.branch_count, nodes)
    values = values.nan_to_num().masked_fill(graphs.action < 0, torch.inf)
    lowest = scatter(values, graph, dim_size=batch, reduce="min")
    rows = torch.arange(nodes, device=values.device).masked_fill(values > lowest[graph], nodes)
    return scatter(rows, graph, dim_size=batch, reduce="min")


def multi_step(costs: FloatArray, horizon: int) -> tuple[FloatArray, IntArray]:
    """Sums of `horizon` costs from each step of (steps, batch), and `Transitions.ahead`."""
    steps, batch = costs.shape
    sums = np.array([costs[step : step + horizon].sum(axis=0) for step in range(steps)])
    ahead = np.where(np.arange(steps) + horizon < steps, horizon * batch, 0)
    return sums.ravel(), ahead.repeat(batch)


@torch.no_grad()
def play(
    env: ReductionEnv, network: nn.Module, view: View, epsilon: float, horizon: int, guided: bool
) -> Transitions:
    """One epsilon-greedy episode in each of the environment's slots, seeded from torch."""
    device = next(network.parameters()).device
    env.reset(seed=int(torch.randint(2**62, ())))
    guide = env.new_guide() if guided else None
    states, regrets, choices, costs = [], [], [], []
    ended = np.zeros(1, dtype=bool)
    while not ended.all():
        seen = env.reduction.graphs(view)
        regrets.append(guide.regrets(seen) if guide else np.zeros(len(seen.action)))
        graphs = to_device(seen, device)
        explores = torch.rand(len(graphs.scale), device=device) < epsilon
        at_random = best_nodes(graphs, torch.rand(len(graphs.action), device=device))
        rows = torch.where(explores, at_random, best_nodes(graphs, network(graphs).cost_to_go))
        _, reward, ended, *_ = env.step(graphs.action[rows].cpu().numpy())
        states.append(graphs)
        choices.append(rows - first_rows(graphs.branch_count))
        costs.append(-reward)
    sums, ahead = multi_step(np.array(costs), horizon)
    return Transitions(
        join_graphs(states),
        torch.as_tensor(np.concatenate(regrets), dtype=torch.float32, device=device),
        torch.cat(choices),
        torch.as_tensor(sums, dtype=torch.float32, device=device),
        torch.as_tensor(ahead, device=device),
    )
