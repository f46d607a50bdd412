"""Pieces that the evaluation networks share."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.nn import global_add_pool


class Values(NamedTuple):
    """What an evaluation network says of each branch node."""

    cost_to_go: Tensor
    regret: Tensor | None = None  # the part of it that the best choice would avoid


def graph_index(counts: Tensor, nodes: int) -> Tensor:
    """The graph that each node belongs to, (nodes,)."""
    return torch.repeat_interleave(counts, output_size=nodes)


def perceptron(*sizes: int) -> nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


class GatedReadout(nn.Module):
    """sigmoid(gate) * tanh(content) of each node, summed over its graph where one is given."""

    def __init__(self, gate: nn.Module, content: nn.Module) -> None:
        super().__init__()
        self.gate, self.content = gate, content

    def forward(self, nodes: Tensor, graph: Tensor | None = None, batch: int = 0) -> Tensor:
        gated = torch.sigmoid(self.gate(nodes)) * torch.tanh(self.content(nodes))
        return gated if graph is None else global_add_pool(gated, graph, batch)
