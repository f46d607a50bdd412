"""A meshed state as a small graph with unit-free features, for the evaluation network.

Only branches in loops matter, and along a chain of them the cheapest to open lie next to the
point where flows meet. So each chain gives its two cheapest branches as branch nodes, and buses
that other branches join merge into one bus node. A substation is a separate node for each
branch that leaves it, since its feeders do not affect one another through it.
Branch nodes point along their flow. Stored checkpoints depend on every number here.
"""

import numpy as np

from gridtopo.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gridtopo.compiled import Records, inner_kernel, kernel
from gridtopo.dnr.meshed import loss_added
from gridtopo.dnr.network import Network, record_type
from gridtopo.dnr.trees import MOVE, branch_flows, carry, hang, loop_moves, new_tree, use_all_pv

BUS_FEATURES, BRANCH_FEATURES = 5, 14

# What one instance measures loss, resistance and flow in, and its main direction of load.
UNITS = record_type("loss r flow along_p along_q")
_BUS = record_type("", "degree seen")
_CHAIN = record_type("leverage", "best second")


@kernel
def measure_units(places: Records, flows: Records, conditions: Records, count: int) -> Records:
    """UNITS for each all-closed instance; `count` is the number of loops."""
    units = np.zeros(len(flows), UNITS)
    for row, unit in enumerate(units):
        loss, conductance = 0.0, 0.0
        for branch, flow in enumerate(flows[row]):
            if flow.weight > 0:
                loss += places[branch].r * (flow.p**2 + flow.q**2)
                conductance += places[branch].r * flow.weight * np.sqrt(flow.weight)
        unit.loss = max(loss / max(count, 1), 1e-15)
        unit.r = (count / conductance) ** 2 if count else 1.0
        unit.flow = np.sqrt(unit.loss / unit.r)
        p, q = 1e-15, 0.0
        for load in conditions[row]:
            p, q = p + load.p, q + load.q
        unit.along_p, unit.along_q = p / np.hypot(p, q), q / np.hypot(p, q)
    return units


@inner_kernel
def _find(leader: IntArray, item: int) -> int:
    while leader[item] != item:
        leader[item] = leader[leader[item]]
        item = leader[item]
    return item


@inner_kernel
def _size(flow: Records) -> float:
    return np.sqrt(flow.p**2 + flow.q**2)


@kernel
def _shortlist(
    network: Network, places: Records, flows: Records, chain: IntArray, chains: Records
) -> BoolArray:
    """Group the branches in loops into chains, and mark the two cheapest of each."""
    buses = np.zeros(len(network.buses), _BUS)
    for branch, line in enumerate(network.branches):
        chain[branch] = branch
        chains[branch].leverage, chains[branch].best, chains[branch].second = 0.0, -1, -1
        if flows[branch].weight > 0:
            buses[line.start].degree += 1
            buses[line.end].degree += 1
    for branch, line in enumerate(network.branches):
        if flows[branch].weight > 0:
            for bus in (line.start, line.end):
                if buses[bus].degree == 2 and not network.buses[bus].root:
                    if buses[bus].seen:
                        chain[_find(chain, branch)] = _find(chain, buses[bus].seen - 1)
                    buses[bus].seen = branch + 1
    for branch, flow in enumerate(flows):
        if flow.weight > 0:
            chain[branch] = _find(chain, branch)
            own = chains[chain[branch]]
            own.leverage += places[branch].r * flow.weight
            if not flow.free:
                continue
            size = _size(flow)
            least = _size(flows[own.best]) if own.best >= 0 else np.inf
            # Either side of an unloaded bus is the same choice, so it counts once.
            if size < least * (1 - 1e-7):
                own.best, own.second = branch, own.best
            elif size > least * (1 + 1e-7) and (
                own.second < 0 or size < _size(flows[own.second]) * (1 - 1e-7)
            ):
                own.second = branch
    listed = np.zeros(len(flows), np.bool_)
    for own in chains:
        for branch in (own.best, own.second):
            if branch >= 0:
                listed[branch] = True
    return listed


@kernel
def _round_flows(network: Network, flows: Records, listed: BoolArray) -> BoolArray:
    """The tree that keeps the heaviest flows: only shortlisted branches open."""
    leader, closed = np.arange(len(network.buses) + 1), np.zeros(len(flows), np.bool_)
    for bus in range(len(network.buses)):
        if network.buses[bus].root:
            leader[bus] = len(network.buses)
    candidates = np.flatnonzero(listed)
    for branch, line in enumerate(network.branches):
        closed[branch] = flows[branch].closed
        if closed[branch] and not listed[branch]:
            leader[_find(leader, line.start)] = _find(leader, line.end)
    sizes = np.empty(len(candidates))
    for index, branch in enumerate(candidates):
        sizes[index] = -_size(flows[branch])
    for index in np.argsort(sizes):
        line = network.branches[candidates[index]]
        start, end = _find(leader, line.start), _find(leader, line.end)
        leader[start], closed[candidates[index]] = end, start != end
    return closed


@kernel
def _exchange_changes(
    network: Network, flows: Records, closed: BoolArray, tree: Records, moves: Records
) -> FloatArray:
    """Per branch, the least change in the tree's loss from one exchange that involves it."""
    changes = np.full(len(flows), np.inf)
    for tie in range(len(flows)):
        if flows[tie].closed and not closed[tie]:
            for index in range(loop_moves(network.branches, tree, tie, moves)):
                branch, change = tree[moves[index].bus].branch, moves[index].change
                if abs(change) > 1e-18:
                    changes[tie] = min(changes[tie], change)
                changes[branch] = min(changes[branch], change)
    return changes


@inner_kernel
def _squash(value: float) -> float:
    """Linear near zero and logarithmic beyond one, keeping the sign."""
    return np.sign(value) * np.log(np.float32(1 + min(abs(value), 1e4)))


@kernel
def _link_nodes(
    network: Network,
    flows: Records,
    unit: Records,
    listed: BoolArray,
    ends: IntArray,
    bus_nodes: Float32Array,
) -> int:
    """Number the bus nodes, fill in `ends` and their raw sums; returns how many there are."""
    size = len(network.buses)
    leader, number = np.arange(size + len(flows)), np.full(size + len(flows), -1)
    for branch, line in enumerate(network.branches):
        if flows[branch].weight > 0 and not listed[branch]:
            start = size + branch if network.buses[line.start].root else line.start
            end = size + branch if network.buses[line.end].root else line.end
            start, end = _find(leader, start), _find(leader, end)
            # The higher number leads, so a group that holds a substation is known by it.
            leader[min(start, end)] = max(start, end)
    count, row = 0, 0
    for branch, line in enumerate(network.branches):
        if not listed[branch]:
            continue
        flow = flows[branch]
        forward = flow.p * unit.along_p + flow.q * unit.along_q >= 0
        for side, bus in enumerate((line.start, line.end) if forward else (line.end, line.start)):
            group = _find(leader, size + branch if network.buses[bus].root else bus)
            if number[group] < 0:
                number[group] = count
                bus_nodes[count] = 0
                bus_nodes[count, 0] = group >= size
                count += 1
            ends[row, side] = number[group]
            bus_nodes[number[group], 1 + side] += 0.5
            bus_nodes[number[group], 3 + side] += _size(flow) / unit.flow
        row += 1
    return count


@kernel
def physics_graphs(
    network: Network, places: Records, conditions: Records, batch_flows: Records, units: Records
) -> tuple:
    """The fields of `Graphs`, without `scale`; costs are in each instance's unit of loss."""
    batch, width = batch_flows.shape
    room = batch * min(width, 8 * (width - len(network.buses) + network.buses.root.sum()) + 8)
    bus_nodes = np.empty((2 * room, BUS_FEATURES), np.float32)
    nodes, cost = np.empty((room, BRANCH_FEATURES), np.float32), np.empty(room, np.float32)
    ends, action = np.empty((room, 2), np.int64), np.empty(room, np.int64)
    bus_count, branch_count = np.zeros(batch, np.int64), np.zeros(batch, np.int64)
    chain, chains = np.empty(width, np.int64), np.empty(width, _CHAIN)
    tree, rounded_flows = new_tree(network), np.empty((width, 2))
    moves = np.empty(len(tree), MOVE)
    first_bus, row = 0, 0
    for instance, unit in enumerate(units):
        flows = batch_flows[instance]
        listed = _shortlist(network, places, flows, chain, chains)
        if not listed.any():
            continue
        own_buses = bus_nodes[first_bus:]
        bus_count[instance] = _link_nodes(network, flows, unit, listed, ends[row:], own_buses)
        rounded = _round_flows(network, flows, listed)
        if not hang(network, rounded, tree):
            continue  # forbidden branches form a loop: a dead end
        use_all_pv(conditions[instance], tree)
        carry(network.buses, conditions[instance], tree)
        branch_flows(network.branches, tree, rounded_flows)
        changes = _exchange_changes(network, flows, rounded, tree, moves)
        loops_left = 0
        for branch in range(width):
            loops_left += flows[branch].closed and not rounded[branch]
        for branch in np.flatnonzero(listed):
            flow, own, node = flows[branch], chains[chain[branch]], nodes[row]
            size, tiny = _size(flow), 1e-3 * unit.flow
            rival = own.second if own.best == branch else own.best
            along = flow.p * unit.along_p + flow.q * unit.along_q
            sign = 1.0 if along >= 0 else -1.0
            p, q = rounded_flows[branch, 0] - flow.p, rounded_flows[branch, 1] - flow.q
            shift = sign * (p * unit.along_p + q * unit.along_q)
            action[row], cost[row] = branch, loss_added(flow) / unit.loss
            node[0] = _squash(100 * cost[row]) / 2 - 1
            node[1] = _squash(4 * size / unit.flow) - 1
            node[2] = np.log(min(max(flow.weight * unit.r, 1e-3), 1e3))
            node[3] = 2 * own.leverage - 1
            node[4] = sign * (flow.q * unit.along_p - flow.p * unit.along_q) / (size + tiny)
            node[5] = own.best == branch
            node[6] = 2 * size / (size + _size(flows[rival]) + tiny) - 1 if rival >= 0 else -1
            node[7] = 2 * size / (own_buses[ends[row, 0], 3] * unit.flow + tiny) - 1
            node[8] = 2 * size / (own_buses[ends[row, 1], 4] * unit.flow + tiny) - 1
            node[9] = not rounded[branch]
            node[10] = _squash(100 * changes[branch] / unit.loss) / 3
            node[11] = 2 * shift / (size + abs(shift) + tiny)
            node[12] = _squash(20 * shift / unit.flow) / 2
            node[13] = 1 / loops_left
            ends[row, 0] += first_bus
            ends[row, 1] += first_bus
            branch_count[instance] += 1
            row += 1
        for node in own_buses[: bus_count[instance]]:
            sent, received = node[3], node[4]
            node[1], node[2] = min(node[1], 2), min(node[2], 2)
            node[3], node[4] = _squash(4 * (received - sent)) / 2, _squash(4 * received) / 2
        first_bus += bus_count[instance]
    for instance in range(batch):
        if branch_count[instance] == 0:
            bus_count[instance] = 0
    fields = (bus_nodes[:first_bus], nodes[:row], ends[:row], action[:row], cost[:row])
    return (*fields, bus_count, branch_count)
