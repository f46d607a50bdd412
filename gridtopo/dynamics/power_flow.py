"""A sparse Newton power flow, quick enough to run on thousands of topologies."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtopo.arrays import BoolArray, ComplexArray, FloatArray
from gridtopo.errors import some_of
from gridtopo.grids.transmission import TransmissionGrid
from gridtopo.transmission.ac_check import line_admittances

_TOLERANCE_PU, _MOST_STEPS = 1e-9, 25
_REFERENCE_EXCESS = 0.1  # of its range: beyond this, the set-points are no dispatch


@dataclass(frozen=True, eq=False)
class PowerFlow:
    voltage: ComplexArray  # (buses,) per unit, the reference at angle zero
    generation: ComplexArray  # (buses,) per unit
    q_limits: bool  # whether generators stopped at their reactive limits


def admittance(grid: TransmissionGrid, closed: BoolArray) -> sparse.csr_array:
    """The bus admittance matrix with shunts but without loads, per unit."""
    buses, ends = grid.buses, np.array([grid.lines.from_bus, grid.lines.to_bus])[:, closed]
    rows, columns = np.broadcast_arrays(ends[:, None], ends[None])
    entries = line_admittances(grid)[..., closed].ravel(), (rows.ravel(), columns.ravel())
    shunts = sparse.diags_array((buses.shunt_mw + 1j * buses.shunt_mvar) / grid.base_mva)
    return sparse.csr_array(sparse.coo_array(entries, shape=shunts.shape) + shunts)


def demand(grid: TransmissionGrid) -> ComplexArray:
    return np.asarray(grid.buses.p_mw + 1j * grid.buses.q_mvar, complex) / grid.base_mva


def by_bus(grid: TransmissionGrid, values: FloatArray) -> FloatArray:
    """The generators' values summed at each bus."""
    return np.bincount(grid.generators.bus, values, len(grid.buses.ids)).astype(float)


def regulators(grid: TransmissionGrid) -> BoolArray:
    """Which generators hold their bus's voltage; those at the reference always do."""
    return grid.generators.regulating | (grid.generators.bus == grid.reference)


def held_voltage(grid: TransmissionGrid) -> FloatArray:
    """Each bus's set-point, which is that of its first regulator, or NaN."""
    units, holding = grid.generators, regulators(grid)
    v_set = np.full(len(grid.buses.ids), np.nan)
    v_set[units.bus[holding][::-1]] = units.v_set[holding][::-1]
    return v_set


def reactive_range(grid: TransmissionGrid) -> FloatArray:
    """The least and most that each bus's generators give, (2, buses) Mvar."""
    units = grid.generators
    limits = np.where(regulators(grid), [units.q_min_mvar, units.q_max_mvar], units.q_mvar)
    return np.array([by_bus(grid, limit) for limit in limits])


def power_flow(
    grid: TransmissionGrid,
    closed: BoolArray | None = None,
    start: ComplexArray | None = None,
    q_limits: bool = True,
) -> PowerFlow | None:
    """Solve a connected grid, the reference bus taking the balance; None if that fails.

    With `q_limits`, a generator that reaches a reactive limit stays there and lets its voltage go.
    """
    closed = grid.lines.closed if closed is None else closed
    matrix, v_set = admittance(grid, closed), held_voltage(grid)
    held, (low, high) = ~np.isnan(v_set), reactive_range(grid) / grid.base_mva
    wanted = by_bus(grid, grid.generators.p_mw) / grid.base_mva + 1j * np.where(held, 0, low)
    if start is None:
        start = np.exp(1j * _dc_angles(grid, closed))
    voltage = np.where(held, v_set * np.exp(1j * np.angle(start)), start)
    while True:
        solved = _newton(matrix, wanted - demand(grid), voltage, held, grid.reference)
        if solved is None:
            return None
        voltage, generation = solved, solved * (matrix @ solved).conj() + demand(grid)
        allowed = generation.imag.clip(low, high)
        beyond = held & ~grid.graph.root & (np.abs(generation.imag - allowed) > 1e-7)
        if not q_limits or not beyond.any():
            turned = voltage * np.exp(-1j * np.angle(voltage[grid.reference]))
            return PowerFlow(turned, generation, q_limits)
        held, wanted = held & ~beyond, wanted + 1j * allowed * beyond


def dc_flows(grid: TransmissionGrid) -> FloatArray:
    """Each line's flow under the DC model at the grid's set-points, MW."""
    angle, lines = _dc_angles(grid, grid.lines.closed), grid.lines
    across = angle[lines.from_bus] - angle[lines.to_bus] - np.radians(lines.shift_degree)
    return across * _dc_susceptance(grid) * lines.closed * grid.base_mva


def _dc_susceptance(grid: TransmissionGrid) -> FloatArray:
    lines = grid.lines
    return 1 / (np.where(lines.x_pu == 0, np.maximum(lines.r_pu, 1e-6), lines.x_pu) * lines.tap)


def _dc_angles(grid: TransmissionGrid, closed: BoolArray) -> FloatArray:
    drawn = grid.buses.p_mw + grid.buses.shunt_mw
    injection = (by_bus(grid, grid.generators.p_mw) - drawn) / grid.base_mva
    others, susceptance = np.flatnonzero(~grid.graph.root), _dc_susceptance(grid) * closed
    weighted = grid.graph.incidence()[others] @ sparse.diags_array(susceptance)
    angle = np.zeros(len(injection))
    try:
        factors = splu(sparse.csc_array(weighted @ grid.graph.incidence()[others].T))
    except RuntimeError:  # reactances that cancel
        return angle
    # The surplus of the set-points is about the losses, which are spread like the load.
    load = grid.buses.p_mw.clip(min=0)
    injection = injection - max(injection.sum(), 0) * load / (load.sum() or 1)
    shifted = weighted @ np.radians(grid.lines.shift_degree)
    angle[others] = factors.solve(injection[others] + shifted)
    return angle


def _newton(
    matrix: sparse.csr_array,
    wanted: ComplexArray,
    voltage: ComplexArray,
    held: BoolArray,
    reference: int,
) -> ComplexArray | None:
    count = len(voltage)
    free = np.flatnonzero(np.concatenate([np.arange(count) != reference, ~held]))
    # Rounding in the currents grows with the largest admittance.
    tolerance = max(_TOLERANCE_PU, 1e-14 * np.abs(matrix.data).max(initial=0))
    polar = np.concatenate([np.angle(voltage), np.abs(voltage)])
    for _ in range(_MOST_STEPS):
        voltage = polar[count:] * np.exp(1j * polar[:count])
        power = voltage * (matrix @ voltage).conj()
        error = np.concatenate([(power - wanted).real, (power - wanted).imag])[free]
        if not (polar[count:] > 0.05).all() or not (np.abs(error) < 1e12).all():
            return None
        if np.abs(error).max(initial=0) < tolerance:
            return voltage
        mutual = sparse.diags_array(voltage) @ (matrix @ sparse.diags_array(voltage)).conj()
        own, per_magnitude = sparse.diags_array(power), sparse.diags_array(1 / polar[count:])
        slopes = sparse.hstack([1j * (own - mutual), (own + mutual) @ per_magnitude], "csr")
        jacobian = sparse.vstack([slopes.real, slopes.imag], "csr")[free][:, free]
        try:
            polar[free] -= splu(sparse.csc_array(jacobian)).solve(error)
        except RuntimeError:
            return None
    return None


def operated(grid: TransmissionGrid) -> tuple[TransmissionGrid, PowerFlow | None]:
    """The grid with the outputs that its generators have before anything happens, and its flow.

    The reference takes the balance. Where that fails or lies far outside its range, as with the
    placeholder set-points of PGLib, all generators share it, and the grid gets a note. So it does
    if it has a solution only when generators pass their reactive limits.
    """
    grid = replace(grid, notes=(*grid.notes, *_further_slacks(grid)))
    within, flow = _balanced(grid, q_limits=True)
    if flow is not None:
        return within, flow
    note = "The case has no AC solution within the reactive limits, so generators may pass them."
    beyond, flow = _balanced(replace(grid, notes=(*grid.notes, note)), q_limits=False)
    return (within, None) if flow is None else (beyond, flow)


def _further_slacks(grid: TransmissionGrid) -> list[str]:
    """pandapower lets every external grid balance, so its flows differ from ours."""
    ids, p_mw = grid.buses.ids, by_bus(grid, grid.generators.p_mw)
    others = [bus for bus in np.unique(grid.generators.bus) if bus != grid.reference]
    held = some_of(f"{ids[bus]} at {p_mw[bus]:g} MW" for bus in others if grid.buses.slack[bus])
    note = (
        f"Of the slack buses, only {ids[grid.reference]} takes the balance, with bus {held}; for "
        "other flows, put a generator with the right set-point there."
    )
    return [note] if held else []


def _balanced(grid: TransmissionGrid, q_limits: bool) -> tuple[TransmissionGrid, PowerFlow | None]:
    units, at = grid.generators, grid.generators.bus == grid.reference
    low, high = units.p_min_mw[at].sum(), units.p_max_mw[at].sum()
    flow = power_flow(grid, q_limits=q_limits)
    if flow is not None:
        output = flow.generation[grid.reference].real * grid.base_mva
        if max(low - output, output - high) <= _REFERENCE_EXCESS * (high - low):
            return _with_balance(grid, flow), flow
    note = (
        f"At the case's set-points, bus {grid.buses.ids[grid.reference]} cannot balance the grid, "
        "so all generators share the balance by their headroom."
    )
    needed = grid.buses.p_mw.sum() + grid.buses.shunt_mw.sum()
    shared = replace(grid, notes=(*grid.notes, note))
    for _ in range(3):  # the losses are known only afterwards
        lacking = needed - units.p_mw.sum()
        room = units.p_max_mw - units.p_mw if lacking > 0 else units.p_mw - units.p_min_mw
        room = room.clip(0, abs(needed))
        p_mw = units.p_mw + room * np.clip(lacking / (room.sum() or 1), -1, 1)
        shared = replace(shared, generators=replace(units, p_mw=p_mw))
        if (found := power_flow(shared, q_limits=q_limits)) is None:
            return (shared, None) if flow is None else (_with_balance(grid, flow), flow)
        needed = found.generation.real.sum() * grid.base_mva
    assert found is not None
    return _with_balance(shared, found), found


def _with_balance(grid: TransmissionGrid, flow: PowerFlow) -> TransmissionGrid:
    units, at = grid.generators, grid.generators.bus == grid.reference
    lacking = flow.generation[grid.reference].real * grid.base_mva - units.p_mw[at].sum()
    share = at * (units.p_max_mw - units.p_min_mw).clip(1e-9, 1e9)
    p_mw = units.p_mw + lacking * share / share.sum()
    return replace(grid, generators=replace(units, p_mw=p_mw))
