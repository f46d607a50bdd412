"""Constraints on which branches of a graph are closed. All roots count as one node."""

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from gridtopo.arrays import IntArray
from gridtopo.grids.graph import Graph


def ends_at(buses: IntArray, n_buses: int) -> csr_array:
    """(buses, items): 1 where an item lies at a bus."""
    items = np.arange(len(buses))
    return csr_array((np.ones(len(buses)), (buses, items)), shape=(n_buses, len(buses)))


def one_parent(
    graph: Graph, forward: cp.Expression, backward: cp.Expression
) -> list[cp.Constraint]:
    """Each bus is fed over exactly one branch, and a root over none.

    The binaries say that a branch feeds its `to_bus` or its `from_bus`. Alone, these constraints
    admit a loop that is cut off from every root; `connected` rules it out.
    """
    parents = (
        ends_at(graph.to_bus, graph.n_buses) @ forward
        + ends_at(graph.from_bus, graph.n_buses) @ backward
    )
    self_loop = graph.from_bus == graph.to_bus
    return [parents == (~graph.root).astype(float), forward + backward <= 1.0 - self_loop]


def connected(graph: Graph, forward: cp.Expression, backward: cp.Expression) -> list[cp.Constraint]:
    """The roots can send one unit to every other bus, along the directions allowed.

    Where direction does not matter, pass the switch states as both.
    """
    others = np.flatnonzero(~graph.root)
    if not len(others):
        return []
    units = cp.Variable(graph.n_branches)
    return [
        graph.incidence()[others] @ units == -1,
        units <= len(others) * forward,
        units >= -len(others) * backward,
    ]


def radial(graph: Graph, closed: cp.Expression) -> list[cp.Constraint]:
    """Each bus has exactly one path to exactly one root. `closed` must be binary."""
    # A tree has one orientation only, so the directions need not be declared binary.
    forward = cp.Variable(graph.n_branches, bounds=[0, 1])
    backward = closed - forward
    return [
        backward >= 0,
        *one_parent(graph, forward, backward),
        *connected(graph, forward, backward),
    ]
