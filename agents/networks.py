"""Torch networks by the name in a card, and their use as a policy."""

import numpy as np
import torch
from torch import nn

from agents.replay import to_device
from gridtopo.arrays import FloatArray
from gridtopo.reduction.architecture import Architecture
from gridtopo.reduction.interface import Graphs, Reduction
from models.ggnn import GGNN
from models.paper import PaperGGNN


def build_network(architecture: Architecture) -> nn.Module:
    return {"ggnn": GGNN, "paper": PaperGGNN}[architecture.kind](architecture)


def weights_of(network: nn.Module) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy().copy() for name, tensor in network.state_dict().items()}


@torch.no_grad()
def action_values(
    network: nn.Module, device: torch.device, graphs: Graphs, n_actions: int
) -> FloatArray:
    """Cost to go, (batch, actions); inf for an action that has no node."""
    values, legal = np.full((len(graphs.scale), n_actions), np.inf), graphs.action >= 0
    if legal.any():
        found = network(to_device(graphs, device)).cost_to_go.cpu().numpy()
        rows = np.arange(len(values)).repeat(graphs.branch_count)
        values[rows[legal], graphs.action[legal]] = (found * graphs.scale[rows])[legal]
    return values


class TorchPolicy:
    def __init__(
        self, architecture: Architecture, weights: dict[str, np.ndarray], device: torch.device
    ) -> None:
        # Building a network draws random numbers, which must not disturb a run that validates.
        with torch.random.fork_rng(devices=[]):
            network = build_network(architecture)
        try:
            network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        except RuntimeError:
            raise ValueError("the weights do not fit the architecture") from None
        self._network, self._view, self._device = (
            network.to(device).eval(),
            architecture.view,
            device,
        )

    def __call__(self, state: Reduction) -> FloatArray:
        return action_values(self._network, self._device, state.graphs(self._view), state.n_actions)
