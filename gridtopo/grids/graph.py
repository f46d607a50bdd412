"""Graph routines on a grid's wiring."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from gridtopo.arrays import BoolArray, IntArray


@dataclass(frozen=True, eq=False)
class Graph:
    """Buses joined by branches. All roots (substations) count as one node."""

    from_bus: IntArray  # (branches,)
    to_bus: IntArray  # (branches,)
    root: BoolArray  # (buses,)

    @property
    def n_buses(self) -> int:
        return len(self.root)

    @property
    def n_branches(self) -> int:
        return len(self.from_bus)

    @property
    def n_loops(self) -> int:
        """How many branches every radial topology leaves open."""
        return self.n_branches - int((~self.root).sum())

    def incidence(self) -> csr_array:
        """(buses, branches): +1 where a branch starts and -1 where it ends."""
        rows = np.concatenate([self.from_bus, self.to_bus])
        columns = np.tile(np.arange(self.n_branches), 2)
        signs = np.repeat([1.0, -1.0], self.n_branches)
        return csr_array((signs, (rows, columns)), shape=(self.n_buses, self.n_branches))

    def supplied(self, closed: BoolArray) -> BoolArray:
        """Which buses reach a root over the closed branches, (buses,)."""
        ends = (self.from_bus[closed], self.to_bus[closed])
        links = coo_array((np.ones(len(ends[0])), ends), shape=(self.n_buses,) * 2)
        island = connected_components(links, directed=False)[1]
        return np.isin(island, island[self.root])

    def is_radial(self, closed: BoolArray) -> bool:
        """Whether each bus has exactly one path to exactly one root."""
        return int((~closed).sum()) == self.n_loops and bool(self.supplied(closed).all())

    def forest(self, order: IntArray) -> BoolArray:
        """Close branches in this order, skipping any that would make a loop; (branches,)."""
        leader = np.where(self.root, np.argmax(self.root), np.arange(self.n_buses)).tolist()

        def find(bus: int) -> int:
            while leader[bus] != bus:
                leader[bus] = leader[leader[bus]]
                bus = leader[bus]
            return bus

        closed = np.zeros(self.n_branches, dtype=bool)
        ends = zip(self.from_bus[order].tolist(), self.to_bus[order].tolist(), strict=True)
        for branch, (start, end) in zip(order.tolist(), ends, strict=True):
            start, end = find(start), find(end)
            if start != end:
                leader[start] = end
                closed[branch] = True
        return closed
