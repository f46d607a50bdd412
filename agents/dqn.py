"""Double DQN with multi-step returns, for any reduction problem."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch_geometric.utils import scatter

from agents.experience import Actor, ReductionEnv, play
from agents.inference import CompiledGGNN
from agents.networks import action_values, build_network, weights_of
from agents.replay import ReplayMemory, Transitions, first_rows
from agents.settings import LearnerSettings
from gridtopo.reduction.architecture import REGRET_FLOOR, Architecture
from gridtopo.reduction.interface import Graphs
from models.layers import graph_index


def best_nodes(graphs: Graphs[Tensor], values: Tensor) -> Tensor:
    """The row of each graph's lowest-valued legal branch node, (batch,)."""
    batch, nodes = len(graphs.scale), len(values)
    graph = graph_index(graphs.branch_count, nodes)
    values = values.nan_to_num().masked_fill(graphs.action < 0, torch.inf)
    lowest = scatter(values, graph, dim_size=batch, reduce="min")
    rows = torch.arange(nodes, device=values.device).masked_fill(values > lowest[graph], nodes)
    return scatter(rows, graph, dim_size=batch, reduce="min")


@torch.no_grad()
def double_dqn_targets(
    batch: Transitions, later: Graphs[Tensor], online: nn.Module, target: nn.Module, discount: float
) -> Tensor:
    """The steps' cost, plus the target network's value of the online network's next choice."""
    total = batch.cost.clone()
    if len(later.scale):
        choice = best_nodes(later, online(later).cost_to_go)
        total[batch.ahead > 0] += discount * later.scale * target(later).cost_to_go[choice]
    return total / batch.graphs.scale


def guidance_loss(predicted: Tensor, found: Tensor) -> Tensor:
    """Tweedie deviance (power 1.5): least at the mean regret, and keenest on small ones."""
    found = found.clamp(max=1.0) + REGRET_FLOOR
    return (2 * (predicted.sqrt() - found.sqrt()) ** 2 / (predicted + 1e-8).sqrt()).mean()


@dataclass
class Report:
    """What one update or one batch of episodes came to."""

    step: int
    epsilon: float
    losses: dict[str, Tensor]
    played: ReductionEnv | None = None  # still holding the episodes' final states


class DoubleDQN:
    def __init__(
        self, architecture: Architecture, settings: LearnerSettings, seed: int, device: torch.device
    ) -> None:
        torch.manual_seed(seed)
        self.architecture, self.settings, self.step = architecture, settings, 0
        self.device = device
        self.network = build_network(architecture).to(device)
        self._target = copy.deepcopy(self.network).requires_grad_(False)
        self._optimiser = torch.optim.Adam(self.network.parameters(), fused=True)
        self._memory = ReplayMemory(settings.memory)

    @property
    def epsilon(self) -> float:
        start, end = self.settings.epsilon_start, self.settings.epsilon_end
        return end + (start - end) * math.exp(-self.step / self.settings.epsilon_decay)

    def learn(self, envs: Iterator[ReductionEnv], steps: int) -> Iterator[Report]:
        """Alternate play and updates until `steps` updates are done, reporting each."""
        settings, owed = self.settings, 0.0
        while self.step < steps:
            played: list[Transitions] = []
            actor, view = self._actor(), self.architecture.view
            while (fresh := sum(len(part.cost) for part in played)) < settings.transitions:
                env, how = next(envs), (self.epsilon, settings.horizon, settings.guidance > 0)
                played.append(play(env, actor, view, *how, self.device))
                yield Report(self.step, self.epsilon, {}, env)
            self._memory.add(played)
            owed += fresh * settings.reuse / settings.batch
            while owed > 1 - 1e-9 and self.step < steps:
                left = 1 - self.step / steps if settings.anneal else 1.0
                losses = self._update(settings.learning_rate * left)
                owed, self.step = owed - 1, self.step + 1
                yield Report(self.step, self.epsilon, losses)

    def _actor(self) -> Actor:
        if self.architecture.kind == "ggnn" and self.device.type == "cpu":
            return CompiledGGNN(self.architecture, weights_of(self.network)).values
        return partial(action_values, self.network, self.device)

    def _update(self, learning_rate: float) -> dict[str, Tensor]:
        settings = self.settings
        if self.step % settings.target_period == 0:
            self._target.load_state_dict(self.network.state_dict())
        batch, later = self._memory.sample(settings.batch)
        targets = double_dqn_targets(batch, later, self.network, self._target, settings.discount)
        values = self.network(batch.graphs)
        taken = values.cost_to_go[first_rows(batch.graphs.branch_count) + batch.chosen]
        losses = {
            "temporal_difference": nn.functional.huber_loss(taken, targets, delta=settings.huber)
        }
        if settings.guidance:
            losses["guidance"] = settings.guidance * guidance_loss(values.regret, batch.regret)
        self._optimiser.zero_grad()
        torch.stack(list(losses.values())).sum().backward()
        if settings.max_gradient:
            nn.utils.clip_grad_norm_(self.network.parameters(), settings.max_gradient, foreach=True)
        self._optimiser.param_groups[0]["lr"] = learning_rate
        self._optimiser.step()
        return {name: loss.detach() for name, loss in losses.items()}
