"""Replay memory over graphs of different sizes, held on the training device.

The host keeps each graph's size, so it can pick rows without reading anything back.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridtopo.arrays import IntArray
from gridtopo.reduction.interface import Graphs


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    # CUDA copies pageable memory aside at once, so the host need not wait. MPS does not.
    return torch.from_numpy(array).to(device, non_blocking=device.type == "cuda")


def to_device(graphs: Graphs, device: torch.device) -> Graphs[Tensor]:
    return Graphs._make(upload(field, device) for field in graphs)


def first_rows(counts: Any) -> Any:
    return counts.cumsum(0) - counts


def join_graphs(parts: Sequence[Graphs[Tensor]]) -> Graphs[Tensor]:
    shifted, buses = [], 0
    for part in parts:
        shifted.append(part._replace(ends=part.ends + buses))
        buses += len(part.bus)
    return Graphs._make(torch.cat(fields) for fields in zip(*shifted, strict=True))


def select_graphs(
    graphs: Graphs[Tensor], sizes: IntArray, firsts: IntArray, which: IntArray
) -> tuple[Graphs[Tensor], Tensor]:
    """These graphs as a batch of their own, and the old row of each of their branch nodes.

    `sizes` and `firsts`, (graphs, 2), count and locate each graph's bus and branch nodes.
    """
    kept = sizes[which]
    shift = firsts[which] - first_rows(kept)
    old = [np.arange(kept[:, kind].sum()) + shift[:, kind].repeat(kept[:, kind]) for kind in (0, 1)]
    indices = [*old, shift[:, 0].repeat(kept[:, 1]), which]
    bus_rows, rows, bus_shift, picked = upload(np.concatenate(indices), graphs.bus.device).split(
        [len(part) for part in indices]
    )
    selected = Graphs(
        graphs.bus.index_select(0, bus_rows),
        graphs.branch.index_select(0, rows),
        graphs.ends.index_select(0, rows) - bus_shift[:, None],
        *(field.index_select(0, rows) for field in (graphs.action, graphs.cost)),
        *(field.index_select(0, picked) for field in graphs[-3:]),
    )
    return selected, rows


class Transitions(NamedTuple):
    """One per graph. A later state always follows its origin, so dropping the oldest is safe."""

    graphs: Graphs[Tensor]
    regret: Tensor  # (branch nodes,), from the guide
    cost: Tensor  # (batch,), of this and the following steps
    sizes: IntArray  # (batch, 2), bus nodes and branch nodes
    chosen: IntArray  # (batch,), the branch node taken, counted within its graph
    ahead: IntArray  # (batch,), how many graphs later the state after them is; 0 if they end it


def join_transitions(parts: Sequence[Transitions]) -> Transitions:
    graphs, regret, cost, *on_host = zip(*parts, strict=True)
    on_device = join_graphs(graphs), torch.cat(regret), torch.cat(cost)
    return Transitions(*on_device, *map(np.concatenate, on_host))


class Batch(NamedTuple):
    graphs: Graphs[Tensor]
    regret: Tensor  # (branch nodes,)
    cost: Tensor  # (batch,)
    taken: Tensor  # (batch,), rows of the branch nodes
    continued: Tensor  # the transitions that do not end their episode
    later: Graphs[Tensor]  # the state after each of those


class ReplayMemory:
    """First in, first out."""

    def __init__(self, capacity: int, device: torch.device) -> None:
        self._capacity, self._device = capacity, device
        self._held: Transitions | None = None

    def __len__(self) -> int:
        return 0 if self._held is None else len(self._held.ahead)

    def add(self, parts: Sequence[Transitions]) -> None:
        held = join_transitions([*([self._held] if self._held else []), *parts])
        old, graphs = max(len(held.ahead) - self._capacity, 0), held.graphs
        buses, nodes = held.sizes[:old].sum(axis=0).tolist()
        kept = Graphs(
            *(graphs.bus[buses:], graphs.branch[nodes:], graphs.ends[nodes:] - buses),
            *(graphs.action[nodes:], graphs.cost[nodes:]),
            *(graphs.bus_count[old:], graphs.branch_count[old:], graphs.scale[old:]),
        )
        on_host = held.sizes[old:], held.chosen[old:], held.ahead[old:]
        self._held = Transitions(kept, held.regret[nodes:], held.cost[old:], *on_host)
        self._firsts = first_rows(self._held.sizes)

    def sample(self, count: int, rng: np.random.Generator) -> Batch:
        """Distinct transitions."""
        held = self._held
        assert held is not None
        which = rng.choice(len(self), min(count, len(self)), replace=False)
        continued = np.flatnonzero(held.ahead[which])
        (graphs, rows), (later, _) = (
            select_graphs(held.graphs, held.sizes, self._firsts, some)
            for some in (which, (which + held.ahead[which])[continued])
        )
        return Batch(
            graphs,
            held.regret.index_select(0, rows),
            held.cost.index_select(0, upload(which, self._device)),
            upload(first_rows(held.sizes[which, 1]) + held.chosen[which], self._device),
            upload(continued, self._device),
            later,
        )

    def state_dict(self) -> dict[str, Any]:
        held = self._held
        return {} if held is None else held._asdict() | {"graphs": held.graphs._asdict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._held = None
        if state:
            graphs = Graphs(**{key: one.to(self._device) for key, one in state["graphs"].items()})
            moved = {key: state[key].to(self._device) for key in ("regret", "cost")}
            self.add([Transitions(**state | moved)._replace(graphs=graphs)])
