"""Replay memory over graphs of different sizes, held on the training device."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gridtopo.reduction.interface import Graphs
from models.layers import graph_index


def to_device(graphs: Graphs, device: torch.device) -> Graphs[Tensor]:
    return Graphs._make(torch.as_tensor(field, device=device) for field in graphs)


def first_rows(counts: Tensor) -> Tensor:
    return counts.cumsum(0) - counts


def join_graphs(parts: Sequence[Graphs[Tensor]]) -> Graphs[Tensor]:
    shifted, buses = [], 0
    for part in parts:
        shifted.append(part._replace(ends=part.ends + buses))
        buses += len(part.bus)
    return Graphs._make(torch.cat(fields) for fields in zip(*shifted, strict=True))


def select_graphs(graphs: Graphs[Tensor], which: Tensor) -> tuple[Graphs[Tensor], Tensor]:
    """These graphs as a batch of their own, and the old row of each of their branch nodes."""

    def rows_of(counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        kept = counts[which]
        shift = first_rows(counts)[which] - first_rows(kept)
        graph = graph_index(kept, int(kept.sum()))
        return torch.arange(len(graph), device=which.device) + shift[graph], shift, graph

    bus_rows, bus_shift, _ = rows_of(graphs.bus_count)
    rows, _, graph = rows_of(graphs.branch_count)
    selected = Graphs(
        graphs.bus.index_select(0, bus_rows),
        graphs.branch.index_select(0, rows),
        graphs.ends.index_select(0, rows) - bus_shift[graph, None],
        *(graphs.action[rows], graphs.cost[rows]),
        *(graphs.bus_count[which], graphs.branch_count[which], graphs.scale[which]),
    )
    return selected, rows


class Transitions(NamedTuple):
    """One per graph. A later state always follows its origin, so dropping the oldest is safe."""

    graphs: Graphs[Tensor]
    regret: Tensor  # (branch nodes,), from the guide
    chosen: Tensor  # (batch,), the branch node taken, counted within its graph
    cost: Tensor  # (batch,), of this and the following steps
    ahead: Tensor  # (batch,), how many graphs later the state after them is; 0 if they end it


def join_transitions(parts: Sequence[Transitions]) -> Transitions:
    graphs, *others = zip(*parts, strict=True)
    return Transitions(join_graphs(graphs), *map(torch.cat, others))


class ReplayMemory:
    """First in, first out."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._held: Transitions | None = None

    def __len__(self) -> int:
        return 0 if self._held is None else len(self._held.cost)

    def add(self, parts: Sequence[Transitions]) -> None:
        held = join_transitions([*([self._held] if self._held else []), *parts])
        old, graphs = max(len(held.cost) - self._capacity, 0), held.graphs
        buses, nodes = int(graphs.bus_count[:old].sum()), int(graphs.branch_count[:old].sum())
        kept = Graphs(
            *(graphs.bus[buses:], graphs.branch[nodes:], graphs.ends[nodes:] - buses),
            *(graphs.action[nodes:], graphs.cost[nodes:]),
            *(graphs.bus_count[old:], graphs.branch_count[old:], graphs.scale[old:]),
        )
        self._held = Transitions(kept, held.regret[nodes:], *(field[old:] for field in held[2:]))

    def sample(self, count: int) -> tuple[Transitions, Graphs[Tensor]]:
        """Distinct transitions, and the later state of each that has one."""
        held = self._held
        assert held is not None
        which = torch.randperm(len(self), device=held.cost.device)[:count]
        graphs, rows = select_graphs(held.graphs, which)
        batch = Transitions(graphs, held.regret[rows], *(field[which] for field in held[2:]))
        return batch, select_graphs(held.graphs, (which + batch.ahead)[batch.ahead > 0])[0]
