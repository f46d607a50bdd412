from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtopo.microgrids.eligible import eligible_topologies
from gridtopo.microgrids.equilibria import find_equilibrium
from gridtopo.microgrids.system import Microgrids, System, TieLines
from tests.droop_reference import plant_of


@pytest.mark.parametrize(
    ("name", "opened"), [("mmg4", ["1-2", "1-3", "1-4"]), ("mmg10", ["1-2", "5-6", "8-9"])]
)
def test_the_built_in_systems_get_the_monographs_topologies(name, opened):
    assert plant_of(name).labels == ["all closed", *(f"{line} open" for line in opened)]


def system_of(ends, rng, closed=True, switchable=True):
    size, count = np.max(ends) + 1, len(ends)
    one, power = np.ones(size), rng.uniform(-1.2, 1.2, size)
    grids = Microgrids(
        tuple(map(str, range(size))),
        0.05 * one,
        0.01 * one,
        0.05 * one,
        0.02 * one,
        one,
        power,
        0 * one,
        one,
    )
    flags = [np.broadcast_to(flag, count) for flag in (closed, switchable)]
    # The tree's lines are strong; some topologies that lean on the others have no equilibrium.
    x = np.where(np.arange(count) < size - 1, 0.2, rng.uniform(0.2, 3, count))
    return System(
        "random",
        grids,
        TieLines(tuple(map(str, range(count))), *np.array(ends).T, 0.2 * x, x, *flags),
    )


@settings(max_examples=8)
@given(st.integers(0, 2**32))
def test_no_larger_set_meets_the_criteria(seed):
    rng = np.random.default_rng(seed)
    ends = [(rng.integers(k), k) for k in range(1, 4)]
    ends += [rng.choice(4, 2, replace=False) for _ in range(2)]
    closed, switchable = np.r_[[True] * 4, rng.random() < 0.7], rng.random(5) < 0.85
    system = system_of(ends, rng, closed, switchable)

    def connected(state):
        graph = nx.empty_graph(4)
        graph.add_edges_from(np.array(ends)[state].tolist())
        return nx.is_connected(graph)

    def good(state):
        if not connected(state) or (state != closed)[~switchable].any():
            return False
        return (found := find_equilibrium(system, state)) is not None and found.stable

    def safe(states):
        return all(connected(a & b) for a, b in combinations(states, 2))

    chosen = eligible_topologies(system).closed
    assert (chosen[0] == closed).all() and len(np.unique(chosen, axis=0)) == len(chosen)
    assert all(map(good, chosen)) and safe(chosen)
    every = map(np.array, product([False, True], repeat=5))
    others = [state for state in every if good(state) and (state != closed).any()]
    assert not any(safe([closed, *more]) for more in combinations(others, len(chosen)))


def test_a_dense_system_is_searched_in_part_and_says_so():
    ends = sorted(combinations(range(6), 2))
    found = eligible_topologies(system_of(ends, np.random.default_rng(0)))
    assert len(found.closed) > 10
    assert "Only the first" in found.notes[0]
