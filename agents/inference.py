"""The GGNN's forward pass for the CPU, without torch.

A decision involves a few dozen nodes, so torch's cost per operation would outweigh the
arithmetic, and importing it would outweigh a whole plan. Tests hold this equal to `models.ggnn`.
"""

from typing import NamedTuple

import numpy as np

from gridtopo.arrays import Float32Array, FloatArray, IntArray
from gridtopo.compiled import inner_kernel, kernel
from gridtopo.reduction.architecture import MAX_LOG_REGRET, REGRET_FLOOR, Architecture
from gridtopo.reduction.interface import Graphs, Reduction

_F = np.float32


def weight_shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
    """The tensors of a GGNN, by their names in torch."""
    width = architecture.width
    shapes: dict[str, tuple[int, ...]] = {
        "state_value.weight": (1, width),
        "context.weight": (width, width),
    }
    if architecture.actions:
        shapes["identity.weight"] = (architecture.actions, width)
    for name, outputs, inputs in (
        ("project_bus", width, architecture.bus_features),
        ("project_branch", width, architecture.branch_features),
        ("readout.gate", 1, 2 * width),
        ("readout.content", width, 2 * width),
        ("hidden", width, 2 * width),
        ("log_regret", 1, width),
    ):
        shapes |= {f"{name}.weight": (outputs, inputs), f"{name}.bias": (outputs,)}
    for cell in _cells(architecture):
        for part, inputs in (("ih", 2 * width), ("hh", width)):
            shapes[f"{cell}.weight_{part}"] = (3 * width, inputs)
            shapes[f"{cell}.bias_{part}"] = (3 * width,)
    return shapes


def _cells(architecture: Architecture) -> list[str]:
    return [f"rounds.{n}.{kind}" for n in range(architecture.rounds) for kind in ("bus", "branch")]


class _Weights(NamedTuple):
    """Matrices are (inputs + 1, outputs), with the bias as their last row."""

    bus: Float32Array
    branch: Float32Array
    identity: Float32Array
    heard: Float32Array  # one matrix per GRU cell
    kept: Float32Array
    heads: Float32Array  # read-out content, hidden layer, read-out gate
    context: Float32Array  # the state value, then the context
    log_regret: Float32Array


class CompiledGGNN:
    """A `Policy` from a GGNN's weights."""

    def __init__(self, architecture: Architecture, weights: dict[str, np.ndarray]) -> None:
        def layer(name: str, suffix: str = "") -> np.ndarray:
            return np.vstack([weights[f"{name}.weight{suffix}"].T, weights[f"{name}.bias{suffix}"]])

        parts = (
            layer("project_bus"),
            layer("project_branch"),
            weights.get("identity.weight", np.zeros((0, architecture.width))),
            [layer(cell, "_ih") for cell in _cells(architecture)],
            [layer(cell, "_hh") for cell in _cells(architecture)],
            np.hstack([layer("readout.content"), layer("hidden"), layer("readout.gate")]),
            np.vstack([weights["state_value.weight"], weights["context.weight"]]).T,
            layer("log_regret").ravel(),
        )
        self._weights = _Weights._make(np.array(part, np.float32, order="C") for part in parts)

    def __call__(self, state: Reduction) -> FloatArray:
        return _values(self._weights, state.graphs("physics"), state.n_actions)


@inner_kernel
def _tanh(x: float) -> float:
    """Lambert's continued fraction, within 1e-6 of tanh; unlike a library call, it vectorises."""
    half = min(max(x, _F(-8)), _F(8)) * _F(0.5)
    square = half * half
    above = ((_F(55) * square + _F(25740)) * square + _F(2837835)) * square + _F(91891800)
    below = (((square + _F(1485)) * square + _F(315315)) * square + _F(18918900)) * square
    above = half * (above * square + _F(654729075))
    below = (below + _F(310134825)) * square + _F(654729075)
    return _F(2) * above * below / (above * above + below * below)


@inner_kernel
def _sigmoid(x: float) -> float:
    return _F(0.5) + _F(0.5) * _tanh(_F(0.5) * x)


@kernel
def _linear(inputs: Float32Array, matrix: Float32Array) -> Float32Array:
    outputs, bias = np.dot(inputs, matrix[:-1]), matrix[-1]
    for row in range(len(outputs)):
        for column in range(len(bias)):
            outputs[row, column] += bias[column]
    return outputs


@kernel
def _gru(
    messages: Float32Array, state: Float32Array, heard: Float32Array, kept: Float32Array
) -> None:
    new, old, width = _linear(messages, heard), _linear(state, kept), state.shape[1]
    gates = np.empty((3, len(state), width), np.float32)
    for row in range(len(state)):
        for gate in range(2):
            _add_into(gates[gate, row], new[row, gate * width :], old[row, gate * width :])
    # Long flat loops are the ones that vectorise.
    flat = gates[:2].reshape(-1)
    for index in range(len(flat)):
        flat[index] = _sigmoid(flat[index])
    for row in range(len(state)):
        reset, fresh = gates[0, row], gates[2, row]
        from_new, from_old = new[row, 2 * width :], old[row, 2 * width :]
        for column in range(width):
            fresh[column] = from_new[column] + reset[column] * from_old[column]
    update, fresh, flat = gates[1].reshape(-1), gates[2].reshape(-1), state.reshape(-1)
    for index in range(len(flat)):
        candidate = _tanh(fresh[index])
        flat[index] = candidate + update[index] * (flat[index] - candidate)


@inner_kernel
def _add_into(target: Float32Array, left: Float32Array, right: Float32Array) -> None:
    for index in range(len(target)):
        target[index] = left[index] + right[index]


@inner_kernel
def _accumulate(target: Float32Array, values: Float32Array, factor: float) -> None:
    for index in range(len(target)):
        target[index] += factor * values[index]


@kernel
def _one_graph(
    weights: _Weights,
    bus_features: Float32Array,
    branch_features: Float32Array,
    ends: IntArray,
    action: IntArray,
) -> tuple[float, FloatArray]:
    """The state's value, and each branch node's log regret."""
    one, zero = _F(1), _F(0)
    own = _linear(branch_features, weights.branch)
    nodes, width = own.shape
    for node in range(nodes if len(weights.identity) else 0):
        _accumulate(own[node], weights.identity[action[node]], one)
    own = np.maximum(own, zero)
    bus, branch = np.maximum(_linear(bus_features, weights.bus), zero), own.copy()
    for cell in range(0, len(weights.heard), 2):
        inbox = np.zeros((len(bus), 2, width), np.float32)
        for node in range(nodes):
            for side in range(2):
                _accumulate(inbox[ends[node, side], side], branch[node], one)
        _gru(inbox.reshape(len(bus), -1), bus, weights.heard[cell], weights.kept[cell])
        inbox = np.zeros((nodes, 2, width), np.float32)
        for node in range(nodes):
            for side in range(2):
                _accumulate(inbox[node, side], bus[ends[node, side]], one)
        _gru(inbox.reshape(nodes, -1), branch, weights.heard[cell + 1], weights.kept[cell + 1])

    joined = np.zeros((nodes, 2, width), np.float32)
    for node in range(nodes):
        _accumulate(joined[node, 0], branch[node], one)
        _accumulate(joined[node, 1], own[node], one)
    heads, pooled = _linear(joined.reshape(nodes, -1), weights.heads), np.zeros(width, np.float32)
    for head in heads:
        gate = _sigmoid(head[-1])
        for column in range(width):
            pooled[column] += gate * _tanh(head[column])
    summary = np.dot(pooled, weights.context)
    context, log_regret = summary[1:] / _F(nodes), np.empty(nodes)
    for node in range(nodes):
        hidden, total = heads[node, width:], weights.log_regret[-1]
        for column in range(width):
            total += weights.log_regret[column] * max(hidden[column] + context[column], zero)
        log_regret[node] = min(total, MAX_LOG_REGRET)
    return summary[0], log_regret


@kernel
def _values(weights: _Weights, graphs: Graphs, n_actions: int) -> FloatArray:
    values = np.full((len(graphs.scale), n_actions), np.inf)
    first_bus, first = 0, 0
    for row, nodes in enumerate(graphs.branch_count):
        if nodes == 0:
            continue
        bus = graphs.bus[first_bus : first_bus + graphs.bus_count[row]]
        own = slice(first, first + nodes)
        action, cost = graphs.action[own], graphs.cost[own]
        state, log_regret = _one_graph(
            weights, bus, graphs.branch[own], graphs.ends[own] - first_bus, action
        )
        cheapest = np.float64(cost.min())
        for node in range(nodes):
            regret = (cost[node] - cheapest + REGRET_FLOOR) * np.exp(log_regret[node])
            values[row, action[node]] = (cheapest - REGRET_FLOOR + state + regret) * graphs.scale[
                row
            ]
        first_bus, first = first_bus + len(bus), first + nodes
    return values
