from itertools import product

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

from gridtopo.errors import InputError
from gridtopo.grids.graph import Graph
from gridtopo.optim.chains import Chains
from gridtopo.optim.topology import CONNECTEDNESS, RADIALITY, connected, one_parent, radial


def graph_of(branches, roots):
    start, end = np.array(branches).T
    return Graph(start, end, np.isin(np.arange(np.max(branches) + 1), roots))


GRAPHS = {
    "ring": graph_of([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)], [0]),
    "loop behind a bridge": graph_of([(0, 1), (1, 2), (2, 3), (3, 1), (3, 4)], [0]),
    "parallel branches": graph_of([(0, 1), (1, 0), (1, 2), (1, 2), (2, 0)], [0]),
    "joined roots": graph_of([(0, 1), (0, 2), (2, 3), (3, 1), (3, 4), (4, 2)], [0, 1]),
}


def subsets(graph):
    return map(np.array, product([False, True], repeat=graph.n_branches))


def admitted(graph, constrain, formulation):
    """Each subset as a networkx graph with the roots merged, and whether the model admits it."""
    closed = cp.Parameter(graph.n_branches)
    problem = cp.Problem(cp.Minimize(0), constrain(graph, closed, formulation))
    node = np.where(graph.root, -1, np.arange(graph.n_buses))
    for subset in subsets(graph):
        closed.value = subset.astype(float)
        problem.solve(cp.HIGHS)
        wiring = nx.empty_graph(set(node), nx.MultiGraph)
        wiring.add_edges_from(np.c_[node[graph.from_bus], node[graph.to_bus]][subset].tolist())
        yield wiring, problem.status == cp.OPTIMAL


@pytest.mark.parametrize("formulation", RADIALITY)
@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_radial_admits_exactly_the_trees(graph, formulation):
    for wiring, feasible in admitted(graph, radial, formulation):
        assert feasible == nx.is_tree(wiring)


@pytest.mark.parametrize("formulation", CONNECTEDNESS)
@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_connected_admits_exactly_the_connected_subsets(graph, formulation):
    for wiring, feasible in admitted(graph, connected, formulation):
        assert feasible == nx.is_connected(wiring)


def test_an_unknown_formulation_is_refused():
    with pytest.raises(InputError, match="mtz"):
        connected(GRAPHS["ring"], cp.Variable(5), "parent-child")


def test_one_parent_alone_admits_a_cut_off_loop():
    loop = cp.Constant([0.0, 1, 1, 1, 1])
    constraints = one_parent(GRAPHS["loop behind a bridge"], loop, 0 * loop)
    assert all(constraint.value() for constraint in constraints)


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_chains_have_the_same_trees_as_their_graph(graph):
    chains = Chains.of(graph, np.zeros(graph.n_buses, dtype=bool))
    assert sorted([*chains.branch, *chains.spurs[:, 0]]) == list(range(graph.n_branches))
    for closed in subsets(graph):
        openings = chains.total(~closed[chains.branch])
        by_chains = (
            closed[chains.spurs[:, 0]].all()
            and openings.max() <= 1
            and chains.graph.is_radial(openings == 0)
        )
        assert by_chains == graph.is_radial(closed)
