"""Least-cost DC dispatch of one topology, as a sparse LP that HiGHS keeps warm."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridtopo.arrays import BoolArray, FloatArray, IntArray
from gridtopo.errors import InputError
from gridtopo.grids.transmission import TransmissionGrid

TOLERANCE_MW = 1e-5
IMBALANCE_FACTOR = 100.0  # how much dearer than an overload
PENALTY_FACTOR = 1000.0  # how much dearer an overload is than any generator


def power_range(grid: TransmissionGrid) -> FloatArray:
    """The generators' limits, (2, generators); a missing one is ten times the grid's size."""
    limits = np.array([grid.generators.p_min_mw, grid.generators.p_max_mw])
    size = np.abs(grid.buses.p_mw).sum() + np.abs(limits[np.isfinite(limits)]).sum()
    return np.where(np.isfinite(limits), limits, np.sign(limits) * 10 * max(size, 1.0))


def grid_size_mw(grid: TransmissionGrid) -> float:
    """All loads and all generator limits together."""
    return float(np.abs([*power_range(grid).ravel(), *grid.buses.p_mw, 1]).sum())


def overload_price(grid: TransmissionGrid) -> float:
    """The penalty per MW over a limit."""
    return PENALTY_FACTOR * dearest_price(grid)


def marginal_prices(grid: TransmissionGrid) -> FloatArray:
    """What each generator's last MW costs, (generators,)."""
    costs = grid.priced()
    reach = np.minimum(np.abs(power_range(grid)).max(axis=0), np.abs(grid.buses.p_mw).sum())
    return np.abs(costs.slope).max(axis=1) + 2 * costs.quadratic * reach


def dearest_price(grid: TransmissionGrid) -> float:
    """The most that any generator's last MW costs."""
    return float(marginal_prices(grid).max()) or 1.0


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The cheapest dispatch. Where none keeps the limits, the cheapest with penalties."""

    cost: float  # of generation, per hour
    p_mw: FloatArray  # (generators,)
    flow_mw: FloatArray  # (lines,) from `from_bus`
    angle: FloatArray  # (buses,) radians
    price: FloatArray  # (buses,) per MWh
    limit_price: FloatArray  # (lines,) saving per MW of further limit, signed as the flow
    overload_mw: FloatArray  # (lines,)
    imbalance_mw: float  # demand that the generators cannot meet; negative for a surplus

    @property
    def excess_mw(self) -> float:
        excess = float(self.overload_mw.sum()) + abs(self.imbalance_mw)
        return excess if excess > TOLERANCE_MW else 0.0

    @property
    def feasible(self) -> bool:
        return self.excess_mw == 0


class Dispatcher:
    """Dispatches one grid under changing topologies and loads, each from the last basis.

    A quadratic cost is met by adding tangents until it is right to nine digits.
    """

    def __init__(self, grid: TransmissionGrid) -> None:
        import highspy

        self.grid, self.penalty = grid, overload_price(grid)
        costs, graph = grid.priced(), grid.graph
        buses, lines, units = graph.n_buses, graph.n_branches, len(grid.generators.ids)
        self._curved = np.flatnonzero(costs.quadratic)
        kinked = np.flatnonzero(np.ptp(costs.slope, axis=1))
        # A line's flow is `within + above - below`.
        sizes = [buses, units, lines, lines, lines, 2, len(self._curved), len(kinked)]
        columns = np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1])
        self._angle, self._power, self._within, self._above, self._below = columns[:5]
        self._short, self._square, pieces = columns[5:]
        self._soft = np.concatenate([self._above, self._below, self._short])

        low, high = np.full(sum(sizes), -np.inf), np.full(sum(sizes), np.inf)
        low[self._power], high[self._power] = power_range(grid)
        low[self._soft] = low[self._square] = low[grid.reference] = high[grid.reference] = 0
        price = np.ones(sum(sizes))
        price[self._angle] = price[self._within] = 0
        price[self._power] = np.where(np.ptp(costs.slope, axis=1), 0, costs.slope[:, 0])
        price[self._soft] = self.penalty
        price[self._short] = IMBALANCE_FACTOR * self.penalty

        self._lp = highspy.Highs()
        self._lp.setOptionValue("output_flag", False)
        self._lp.addVars(len(low), low, high)
        self._lp.changeColsCost(len(low), np.arange(len(low), dtype=np.int32), price)
        self._add_network()
        for piece in range(costs.slope.shape[1]):
            self._add_above(
                pieces, kinked, costs.slope[kinked, piece], costs.intercept[kinked, piece]
            )
        least, most = power_range(grid)[:, self._curved]
        for point in np.linspace(least, most, 5):
            self._add_tangents(np.arange(len(point)), point)
        self._closed: BoolArray | None = None
        self._demand, self._breached = np.zeros(buses), False

    def solve(self, closed: BoolArray | None = None, p_mw: FloatArray | None = None) -> Dispatch:
        """Dispatch a connected topology; by default the grid's own, under its own load."""
        self._switch(self.grid.lines.closed if closed is None else closed)
        demand = (self.grid.buses.p_mw if p_mw is None else p_mw) + self.grid.buses.shunt_mw
        for bus in np.flatnonzero(demand != self._demand).tolist():
            self._lp.changeRowBounds(bus, demand[bus], demand[bus])
        self._demand = demand
        found = self._run()
        if found is None:
            raise InputError(
                f"{self.grid.name}: the DC flow has no solution; check that the topology is "
                "connected, and that no loop without reactance holds a phase shift."
            )
        if self._breached:
            # The penalty may have been cheaper than a dispatch within the limits.
            self._allow_excess(0.0)
            found = self._run(persist=False) or found
            self._allow_excess(np.inf)
        return found

    def limit_flows(self, weights: sparse.csr_array, limit_mw: FloatArray) -> None:
        """From now on keep these sums of flows, (sums, lines), within plus or minus the limits."""
        count, first = len(limit_mw), self._lp.getNumCol()
        slack = np.arange(first, first + 2 * count, dtype=np.int32)
        self._lp.addVars(len(slack), np.zeros(len(slack)), np.full(len(slack), np.inf))
        self._lp.changeColsCost(len(slack), slack, np.full(len(slack), self.penalty))
        self._soft = np.concatenate([self._soft, slack])
        one = sparse.eye_array(count)
        blocks = [(self._within, weights), (self._above, weights), (self._below, -weights)]
        self._add_rows([*blocks, (slack[:count], one), (slack[count:], -one)], -limit_mw, limit_mw)

    def ignore_angles(self) -> None:
        """From now on let power take any route within the limits, which no plan can beat."""
        self._switch(self.grid.lines.closed)
        for line in np.flatnonzero(self.grid.lines.closed).tolist():
            low, high = self.grid.flow_limits[:, line]
            self._lp.changeRowBounds(len(self._angle) + line, -np.inf, np.inf)
            self._lp.changeColBounds(self._within[line], min(low, 0.0), max(high, 0.0))

    def _add_network(self) -> None:
        grid, incidence = self.grid, self.grid.graph.incidence()
        (buses, lines), at = incidence.shape, grid.generators.bus
        supply = sparse.coo_array((np.ones(len(at)), (at, np.arange(len(at)))), (buses, len(at)))
        short = sparse.coo_array(([1.0, -1.0], ([grid.reference] * 2, [0, 1])), (buses, 2))
        parts = ((self._within, 1), (self._above, 1), (self._below, -1))
        balance = [(columns, -sign * incidence) for columns, sign in parts]
        nothing = np.zeros(buses)
        self._add_rows([(self._power, supply), (self._short, short), *balance], nothing, nothing)
        # Each line's law is in MW, or near it, so that the solver's tolerance means the same.
        self._per_radian = 1 / np.maximum(np.abs(grid.radians_per_mw), 1e-6)
        drop = sparse.diags_array(grid.radians_per_mw * self._per_radian)
        law = [(columns, -sign * drop) for columns, sign in parts]
        across = sparse.diags_array(self._per_radian) @ incidence.T
        self._add_rows([(self._angle, across), *law], np.zeros(lines), np.zeros(lines))

    def _add_rows(
        self, blocks: list[tuple[np.ndarray, sparse.sparray]], low: FloatArray, high: FloatArray
    ) -> None:
        matrix = sparse.hstack([block for _, block in blocks], format="csr")
        columns = np.concatenate([columns for columns, _ in blocks])[matrix.indices]
        self._lp.addRows(len(low), low, high, matrix.nnz, matrix.indptr, columns, matrix.data)

    def _add_above(
        self, columns: np.ndarray, units: IntArray, slope: FloatArray, intercept: FloatArray
    ) -> None:
        """Each column lies above a straight line in its generator's power."""
        if count := len(units):
            index = np.column_stack([columns, self._power[units]]).ravel()
            values = np.column_stack([np.ones(count), -slope]).ravel()
            starts, free = np.arange(count, dtype=np.int32) * 2, np.full(count, np.inf)
            self._lp.addRows(count, intercept, free, 2 * count, starts, index, values)

    def _add_tangents(self, which: IntArray, p_mw: FloatArray) -> None:
        units = self._curved[which]
        factor = self.grid.priced().quadratic[units]
        self._add_above(self._square[which], units, 2 * factor * p_mw, -factor * p_mw**2)

    def _switch(self, closed: BoolArray) -> None:
        grid, lp = self.grid, self._lp
        changed = np.ones_like(closed) if self._closed is None else closed != self._closed
        for line in np.flatnonzero(changed).tolist():
            shift = np.radians(grid.lines.shift_degree[line]) * self._per_radian[line]
            law = (shift, shift) if closed[line] else (-np.inf, np.inf)
            lp.changeRowBounds(len(self._angle) + line, *law)
            low, high = grid.flow_limits[:, line] if closed[line] else (0.0, 0.0)
            lp.changeColBounds(self._within[line], min(low, high), high)
            for column in (self._above[line], self._below[line]):
                lp.changeColBounds(column, 0.0, np.inf if closed[line] else 0.0)
        self._closed = closed.copy()

    def _allow_excess(self, most: float) -> None:
        assert self._closed is not None
        high = np.full(len(self._soft), most)
        high[: 2 * len(self._closed)][np.tile(~self._closed, 2)] = 0
        self._lp.changeColsBounds(len(high), self._soft, np.zeros(len(high)), high)

    def _optimise(self, persist: bool) -> bool:
        import highspy

        for solver in ("simplex", "simplex", "ipm") if persist else ("simplex",):
            self._lp.setOptionValue("solver", solver)
            self._lp.run()
            if self._lp.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return True
            if persist:  # an old basis can be singular in a new topology
                self._lp.clearSolver()
        return False

    def _run(self, persist: bool = True) -> Dispatch | None:
        costs = self.grid.priced()
        while True:
            if not self._optimise(persist):
                return None
            solution = self._lp.getSolution()
            values = np.array(solution.col_value)
            p_mw = values[self._power]
            cost = float(costs.at(p_mw).sum())
            missed = (costs.quadratic * p_mw**2)[self._curved] - values[self._square]
            coarse = np.flatnonzero(missed > max(1e-9 * abs(cost) / max(len(missed), 1), 1e-6))
            if not len(coarse):
                break
            self._add_tangents(coarse, p_mw[self._curved[coarse]])
        above, below = values[self._above], values[self._below]
        self._breached = bool((values[self._soft] > TOLERANCE_MW).any())
        assert self._closed is not None
        return Dispatch(
            cost,
            p_mw,
            values[self._within] + above - below,
            values[self._angle],
            np.array(solution.row_dual[: len(self._angle)]),
            -np.array(solution.col_dual)[self._within] * self._closed,
            above + below,
            float(values[self._short[0]] - values[self._short[1]]),
        )
