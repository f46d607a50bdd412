import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gridtopo.grids.graph import Graph


@st.composite
def states(draw):
    size = draw(st.integers(2, 8))
    bus = st.integers(0, size - 1)
    pairs = draw(
        st.lists(st.tuples(bus, bus).filter(lambda p: p[0] != p[1]), min_size=1, max_size=12)
    )
    root = np.isin(np.arange(size), draw(st.lists(bus, min_size=1, max_size=3)))
    closed = draw(st.lists(st.booleans(), min_size=len(pairs), max_size=len(pairs)))
    return Graph(*np.array(pairs).T, root), np.array(closed)


def contracted(graph, closed):
    node = ["root" if root else bus for bus, root in enumerate(graph.root)]
    reference = nx.MultiGraph()
    reference.add_nodes_from(node)
    for branch in np.flatnonzero(closed):
        reference.add_edge(node[graph.from_bus[branch]], node[graph.to_bus[branch]])
    return reference, node


@given(states())
def test_supply_and_radiality_agree_with_networkx(state):
    graph, closed = state
    reference, node = contracted(graph, closed)
    assert graph.supplied(closed).tolist() == [nx.has_path(reference, "root", n) for n in node]
    assert graph.is_radial(closed) == nx.is_tree(reference)


@given(states())
def test_a_forest_has_no_loop_and_supplies_the_same_buses(state):
    graph, closed = state
    forest = graph.forest(np.flatnonzero(closed))
    assert nx.is_forest(contracted(graph, forest)[0])
    assert (graph.supplied(forest) == graph.supplied(closed)).all()


@given(states())
def test_meshes_hold_each_branch_that_is_no_bridge_once(state):
    graph, closed = state

    def parts(closed):
        return nx.number_connected_components(contracted(graph, closed)[0])

    others = np.arange(len(closed))
    on_loops = [b for b in np.flatnonzero(closed) if parts(closed & (others != b)) == parts(closed)]
    assert sorted(branch for mesh in graph.meshes(closed) for branch in mesh) == on_loops
