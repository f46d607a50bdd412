"""The mixed-integer model of reconfiguration. docs/exact.md derives it."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.dnr.scenarios import Scenarios
from gridtopo.errors import InputError
from gridtopo.grids.feeder import BASE_KVA, Feeder
from gridtopo.optim import solvers
from gridtopo.optim.chains import Chains
from gridtopo.optim.solvers import Status
from gridtopo.optim.topology import (
    RADIALITY,
    check_formulation,
    ends_at,
    one_parent,
    oriented_tree,
)

GAP = 1e-6

# Solver tolerances are absolute, so the model's units give every feeder the same magnitudes.
_TOTAL_DEMAND = 100.0
_TYPICAL_LOSS = 1000.0
_NOMINAL_VOLTAGE = 100.0
_SLACK = 1e-7  # by how much of those magnitudes an answer may pass a limit

# Up to this many chains, plain branching on a quadratic objective is Gurobi's quickest way.
_FEW_CHAINS = 25
_GUROBI_ON_FEW = {"Cuts": 0}
# The cones give a tight bound, so cheap nodes pay better than general cuts and propagation.
_SCIP = {
    "branching/relpscost/inititer": 20,
    "branching/relpscost/maxreliable": 1,
    "conflict/enable": False,
    "constraints/nonlinear/propfreq": -1,
    "misc/usesymmetry": 0,
    "nlp/disable": True,
    "presolving/maxrestarts": 0,
    "separating/aggregation/freq": -1,
    "separating/gomory/freq": -1,
    "separating/maxrounds": 1,
    "separating/maxroundsroot": 15,
}


@dataclass(frozen=True, eq=False)
class ExactResult:
    """The best tree known when the search ended, and how good any tree can be."""

    closed: BoolArray | None  # (branches,)
    status: Status
    loss_kw: float | None
    bound_kw: float  # no feasible tree loses less; inf where none exists
    solver: str  # name and version
    solver_seconds: float  # without model building


def solve_exact(
    feeder: Feeder,
    scenario: Scenarios,
    *,
    solver: str = "auto",
    time_limit: float | None = None,
    max_switchings: int | None = None,
    start: BoolArray | None = None,
    start_loss_kw: float | None = None,
    formulation: str = RADIALITY[0],
) -> ExactResult:
    """Find the tree of least LinDistFlow loss for a batch of one scenario.

    `start` is a feasible tree, returned unless a better one is found. Its `start_loss_kw` is
    taken on trust, or computed if absent. A start beyond `max_switchings` is ignored,
    as is one that the computation shows to break a limit.
    """
    deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
    _check_request(feeder, scenario, time_limit, max_switchings, start, start_loss_kw)
    check_formulation(formulation, RADIALITY)
    if start is not None:
        start = np.array(start, dtype=bool)
        if max_switchings is not None and (start != feeder.branches.closed).sum() > max_switchings:
            start = start_loss_kw = None
    search = _Search(_Instance.of(feeder, scenario, start_loss_kw), solver, deadline, formulation)
    if start is not None and start_loss_kw is None:
        priced = search.run(only=start)
        start, start_loss_kw = priced.closed, priced.loss_kw
    return search.run(max_switchings=max_switchings, start=start, start_loss_kw=start_loss_kw)


def _check_request(
    feeder: Feeder,
    scenario: Scenarios,
    time_limit: float | None,
    max_switchings: int | None,
    start: BoolArray | None,
    start_loss_kw: float | None,
) -> None:
    if not feeder.graph.n_branches:
        raise InputError(f"{feeder.name}: there are no branches to switch.")
    if scenario.p_kw.shape != (1, feeder.graph.n_buses):
        raise InputError(f"{feeder.name}: the exact model takes one scenario of this feeder.")
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"time_limit={time_limit}: give zero or more seconds.")
    if max_switchings is not None and max_switchings < 0:
        raise InputError(f"max_switchings={max_switchings}: give zero or more.")
    if start_loss_kw is not None and (start is None or not 0 <= start_loss_kw < math.inf):
        raise InputError(f"start_loss_kw={start_loss_kw}: give the finite loss of `start`.")
    if start is not None:
        closed, switchable = np.asarray(start, dtype=bool), feeder.branches.switchable
        if not (
            closed.shape == switchable.shape
            and (closed | switchable).all()
            and feeder.graph.is_radial(closed)
        ):
            raise InputError(f"{feeder.name}: start must be a tree that the switches can form.")


@dataclass(frozen=True, eq=False)
class _Instance:
    """One scenario in the model's units. A leading axis of 2 is active, then reactive power."""

    feeder: Feeder
    chains: Chains
    demand: FloatArray  # (2, buses)
    pv: FloatArray  # (2, buses), injected at full dispatch
    v_sub: FloatArray  # (substations,), squared
    unit_kva: float
    unit_loss_kw: float

    @classmethod
    def of(cls, feeder: Feeder, scenario: Scenarios, typical_loss_kw: float | None) -> "_Instance":
        buses, graph = feeder.buses, feeder.graph
        demand = np.stack(
            [scenario.p_kw[0] + buses.fixed_kw, scenario.q_kvar[0] + buses.fixed_kvar]
        )
        pv = np.maximum(scenario.pv_kw[0], 0) * np.stack(
            [np.ones_like(buses.kv), feeder.pv_q_per_p]
        )
        keep = pv[0] > 0
        if not graph.n_loops:
            keep[[graph.from_bus[0], graph.to_bus[0]]] = True  # a model needs one chain at least
        if not typical_loss_kw:
            flows = _tree_flows(feeder, feeder.nearest_tree, demand)
            typical_loss_kw = float((feeder.r_pu * flows**2).sum()) / BASE_KVA or 1.0
        unit_kva = (float(np.hypot(*demand)[~graph.root].sum()) or BASE_KVA) / _TOTAL_DEMAND
        return cls(
            feeder,
            Chains.of(graph, keep),
            demand / unit_kva,
            pv / unit_kva,
            _NOMINAL_VOLTAGE * scenario.v_sub[0] ** 2,
            unit_kva,
            typical_loss_kw / _TYPICAL_LOSS,
        )

    @cached_property
    def loss_weight(self) -> FloatArray:
        """Loss per squared flow, (branches,)."""
        return self.feeder.r_pu * self.unit_kva**2 / BASE_KVA / self.unit_loss_kw

    @cached_property
    def chain_weight(self) -> FloatArray:
        return self.chains.total(self.loss_weight[self.chains.branch])

    @cached_property
    def drop_weight(self) -> FloatArray:
        """Fall in squared voltage per flow, (2, branches)."""
        impedance = np.stack([self.feeder.r_pu, self.feeder.x_pu])
        return 2 * _NOMINAL_VOLTAGE * impedance * self.unit_kva / BASE_KVA

    @cached_property
    def voltage_step(self) -> csr_array:
        """(branches, buses): takes squared voltages to v_from / ratio^2 - v_to."""
        lines, size = self.feeder.branches, self.feeder.graph.n_buses
        sending = ends_at(lines.from_bus, size) @ diags_array(lines.ratio**-2)
        return csr_array((sending - ends_at(lines.to_bus, size)).T)

    @cached_property
    def voltage_range(self) -> tuple[FloatArray, FloatArray]:
        """Limits on squared voltage, finite even where v_max is not."""
        buses, ratio = self.feeder.buses, self.feeder.branches.ratio
        most, least = self.most_drawn.sum(axis=1)[:, None], self.least_drawn.sum(axis=1)[:, None]
        rise = np.maximum(-self.drop_weight * most, -self.drop_weight * least).sum()
        gain = math.exp(min(2 * np.abs(np.log(ratio)).sum(), 10.0))
        low = _NOMINAL_VOLTAGE * buses.v_min**2
        high = np.clip((self.v_sub.max() + rise) * gain, low, _NOMINAL_VOLTAGE * buses.v_max**2)
        low[buses.substation] = high[buses.substation] = self.v_sub
        return low, high

    @cached_property
    def supply_range(self) -> tuple[FloatArray, FloatArray]:
        """Limits on what the substations supply, each (2, substations)."""
        buses = self.feeder.buses
        limits = np.array([[buses.p_min_kw, buses.q_min_kvar], [buses.p_max_kw, buses.q_max_kvar]])
        low, high = limits[:, :, buses.substation] / self.unit_kva
        return low, high

    @cached_property
    def most_drawn(self) -> FloatArray:
        """The most that each bus can add to the flow towards it, (2, buses)."""
        return np.maximum(self.demand, 0) * ~self.feeder.buses.substation

    @cached_property
    def least_drawn(self) -> FloatArray:
        """The least, which is zero or negative, (2, buses)."""
        return np.minimum(self.demand - self.pv, 0) * ~self.feeder.buses.substation


def _tree_flows(feeder: Feeder, closed: BoolArray, net_demand: FloatArray) -> FloatArray:
    """(2, branches), positive from `from_bus` to `to_bus`."""
    fed = ~feeder.buses.substation
    flows = np.zeros((2, len(closed)))
    if fed.any():
        tree = splu(feeder.graph.incidence()[fed][:, closed].tocsc())
        flows[:, closed] = tree.solve(-net_demand[:, fed].T).T
    return flows


def _tree_voltages(instance: _Instance, closed: BoolArray, flows: FloatArray) -> FloatArray:
    """Squared voltages, (buses,)."""
    fed = ~instance.feeder.buses.substation
    voltage = np.zeros(len(fed))
    voltage[~fed] = instance.v_sub
    if fed.any():
        step = instance.voltage_step[closed]
        drop = (instance.drop_weight * flows).sum(axis=0)[closed]
        voltage[fed] = splu(step[:, fed].tocsc()).solve(drop - step @ voltage)
    return voltage


class _Power:
    """Active (kind 0) or reactive (kind 1) power in the model."""

    def __init__(
        self, instance: _Instance, kind: int, share: cp.Expression, directed: bool
    ) -> None:
        chains, demand = instance.chains, instance.demand[kind]
        self.kind = kind
        self.inflow = cp.Variable(chains.graph.n_branches)  # at the start of each chain
        # Inflow less `centre` on a closed chain: one variable, or one for each direction.
        self.through = [cp.Variable(chains.graph.n_branches) for _ in range(1 + directed)]

        weight = instance.loss_weight[chains.branch]
        before = chains.drawn_before(demand)
        # The inflow at which a chain loses least, and how far from it each opening puts it.
        self.centre = chains.total(weight * before) / np.maximum(instance.chain_weight, 1e-300)
        self.offset = before - self.centre[chains.chain]

        graph, with_spurs = instance.feeder.graph, chains.with_spurs(demand)
        spur, outer, _ = chains.spurs.T
        known = np.zeros(graph.n_branches)
        known[spur] = np.where(graph.to_bus[spur] == outer, 1, -1) * with_spurs[outer]
        known[chains.branch] = -chains.sign * before
        shape = (graph.n_branches, chains.graph.n_branches)
        self.flow = csr_array((chains.sign, (chains.branch, chains.chain)), shape) @ self.inflow
        self.flow += known  # (branches,)
        self.unavoidable_loss = float(
            instance.loss_weight[spur] @ known[spur] ** 2 + weight @ self.offset**2
        )
        net_demand = demand - cp.multiply(instance.pv[kind], share)
        self.supply = graph.incidence() @ self.flow + net_demand  # (buses,)


class _Model:
    """The variables. A chain feeds its end, feeds its start, or has one branch open."""

    def __init__(self, instance: _Instance, directed: bool) -> None:
        chains, graph = instance.chains, instance.feeder.graph
        self.instance = instance
        self.forward = cp.Variable(chains.graph.n_branches, boolean=True)
        self.backward = cp.Variable(chains.graph.n_branches, boolean=True)
        self.opened = cp.Variable(len(chains.branch), boolean=True)
        self.closed = 1 - ends_at(chains.branch, graph.n_branches) @ self.opened  # (branches,)
        self.per_chain = ends_at(chains.chain, chains.graph.n_branches)
        sites = np.flatnonzero(instance.pv[0])
        self.share: cp.Expression = cp.Constant(np.zeros(graph.n_buses))  # of available PV
        if len(sites):
            self.share = ends_at(sites, graph.n_buses) @ cp.Variable(len(sites), bounds=[0, 1])
        self.powers = [_Power(instance, kind, self.share, directed) for kind in (0, 1)]


def _loss_of_openings(model: _Model) -> cp.Expression:
    """All loss but that of through flows. An opening fixes the flows of its chain."""
    weight = model.instance.chain_weight[model.instance.chains.chain]
    active, reactive = model.powers
    added = weight * (active.offset**2 + reactive.offset**2)
    return added @ model.opened + active.unavoidable_loss + reactive.unavoidable_loss


def _quadratic_loss(model: _Model) -> cp.Expression:
    # On a plain variable, quad_form adds none, which keeps small grids within Gurobi's licence.
    form = diags_array(model.instance.chain_weight, format="csc")
    active, reactive = (cp.quad_form(power.through[0], form, True) for power in model.powers)
    return active + reactive


def _perspective_loss(model: _Model, loss: cp.Variable) -> list[cp.Constraint]:
    """loss * state >= weight * (p^2 + q^2) in each direction; `loss` is (2, chains)."""
    root_weight = np.sqrt(model.instance.chain_weight)
    cones: list[cp.Constraint] = []
    for way, state in enumerate((model.forward, model.backward)):
        flows = [cp.multiply(2 * root_weight, power.through[way]) for power in model.powers]
        first, second = loss[way] / 10, 10 * state  # factors of like size
        cones.append(cp.SOC(first + second, cp.vstack([*flows, first - second])))
    return cones


def _switch_states(model: _Model) -> list[cp.Constraint]:
    chains = model.instance.chains
    return [
        model.forward + model.backward + model.per_chain @ model.opened == 1,
        model.opened <= model.instance.feeder.branches.switchable[chains.branch].astype(float),
    ]


def _power_balance(model: _Model, power: _Power) -> list[cp.Constraint]:
    """At junctions only: between them, the form of `flow` balances every bus."""
    chains = model.instance.chains
    fed = chains.junctions[~chains.graph.root]
    by_opening = model.per_chain @ cp.multiply(power.offset, model.opened)
    inflow = power.inflow == power.centre + sum(power.through) + by_opening
    return [inflow, power.supply[fed] == 0] if len(fed) else [inflow]


def _through_flow(model: _Model, power: _Power) -> list[cp.Constraint]:
    """A closed chain delivers the net demand of some set of buses that has its far end in it."""
    instance, chains, kind = model.instance, model.instance.chains, power.kind
    most, least = instance.most_drawn[kind], instance.least_drawn[kind]
    surely = chains.with_spurs(instance.demand[kind] - instance.pv[kind] - least)[chains.junctions]
    floor = least.sum() - chains.drawn_along(least)
    ceiling = most.sum() - chains.drawn_along(most)
    beyond = chains.drawn_along(instance.demand[kind]) - power.centre
    least_forward = cp.multiply(beyond + floor + surely[chains.graph.to_bus], model.forward)
    most_forward = cp.multiply(beyond + ceiling, model.forward)
    least_back = cp.multiply(power.centre + floor + surely[chains.graph.from_bus], model.backward)
    most_back = cp.multiply(power.centre + ceiling, model.backward)
    if len(power.through) == 1:
        (flow,) = power.through
        return [flow >= least_forward - most_back, flow <= most_forward - least_back]
    forth, back = power.through
    return [forth >= least_forward, forth <= most_forward, -back >= least_back, -back <= most_back]


def _switching_budget(model: _Model, max_switchings: int) -> list[cp.Constraint]:
    operated = model.instance.feeder.branches.closed
    return [operated.sum() + np.where(operated, -1.0, 1.0) @ model.closed <= max_switchings]


def _supply_limits(model: _Model, power: _Power) -> list[cp.Constraint]:
    roots = np.flatnonzero(model.instance.feeder.buses.substation)
    constraints = []
    for sign, limits in zip((-1, 1), model.instance.supply_range, strict=True):
        finite = np.isfinite(limits[power.kind])
        if finite.any():
            constraints.append(
                sign * (power.supply[roots[finite]] - limits[power.kind, finite]) <= 0
            )
    return constraints


def _voltage_limits(model: _Model) -> list[cp.Constraint]:
    instance, lines = model.instance, model.instance.feeder.branches
    low, high = instance.voltage_range
    voltage = cp.Variable(len(low), bounds=[low, high])
    drop = sum(cp.multiply(instance.drop_weight[power.kind], power.flow) for power in model.powers)
    mismatch = instance.voltage_step @ voltage - drop
    # An open branch has no drop, so the voltage limits of its ends bound the mismatch.
    least = low[lines.from_bus] / lines.ratio**2 - high[lines.to_bus]
    most = high[lines.from_bus] / lines.ratio**2 - low[lines.to_bus]
    return [
        mismatch >= cp.multiply(least, 1 - model.closed),
        mismatch <= cp.multiply(most, 1 - model.closed),
    ]


def _ratings(model: _Model, rated: BoolArray) -> list[cp.Constraint]:
    rating = model.instance.feeder.branches.rating_kva[rated] / model.instance.unit_kva
    flows = cp.vstack([power.flow[np.flatnonzero(rated)] for power in model.powers])
    return [cp.SOC(cp.Constant(rating), flows)]


class _Search:
    """Solves relaxations, adding the constraints that each answer breaks, until one holds."""

    def __init__(self, instance: _Instance, solver: str, deadline: float, formulation: str) -> None:
        self.instance, self.deadline, self.formulation = instance, deadline, formulation
        self.solvers = solvers.candidates(solver)
        self.seconds = 0.0
        self.with_connection = self.with_voltage = False
        self.rated = np.zeros(instance.feeder.graph.n_branches, dtype=bool)

    def run(
        self,
        *,
        max_switchings: int | None = None,
        start: BoolArray | None = None,
        start_loss_kw: float | None = None,
        only: BoolArray | None = None,
    ) -> ExactResult:
        """Search all trees, or dispatch `only` one."""
        instance = self.instance
        if start is None and only is None and math.isfinite(self.deadline):
            # With nothing to fall back on, whatever is in hand at the deadline must hold.
            self.with_connection = self.with_voltage = True
            self.rated = np.isfinite(instance.feeder.branches.rating_kva)
        best, loss_kw = start, math.inf if start_loss_kw is None else start_loss_kw
        cutoff = loss_kw * (1 - GAP / 4) / instance.unit_loss_kw
        bound_kw = 0.0
        while True:
            model, outcome = self._solve(max_switchings, only, cutoff)
            self.seconds += outcome.seconds
            bound_kw = max(bound_kw, outcome.bound * instance.unit_loss_kw)
            if outcome.value is None:
                break
            closed = np.asarray(model.closed.value) > 0.5
            if not instance.feeder.graph.is_radial(closed):
                if self.with_connection:
                    break
                self.with_connection = True
            else:
                share = model.share.value  # None where no constraint involves the PV
                net_demand = instance.demand - instance.pv * (0 if share is None else share)
                flows = _tree_flows(instance.feeder, closed, net_demand)
                if not self._add_broken_limits(closed, flows):
                    found_kw = (
                        float((instance.loss_weight * flows**2).sum()) * instance.unit_loss_kw
                    )
                    if found_kw < loss_kw:
                        best, loss_kw = closed, found_kw
                    break
            if outcome.status != "optimal":
                break
        if best is None:
            status: Status = "infeasible" if outcome.status == "infeasible" else "unknown"
            return ExactResult(None, status, None, bound_kw, outcome.solver, self.seconds)
        # No relative gap can be met at a loss of zero, hence the floor.
        proved = loss_kw - bound_kw <= GAP * max(loss_kw, 10 * instance.unit_loss_kw)
        status = "optimal" if proved else "feasible"
        return ExactResult(
            best, status, loss_kw, min(bound_kw, loss_kw), outcome.solver, self.seconds
        )

    def _solve(
        self, max_switchings: int | None, only: BoolArray | None, cutoff: float
    ) -> tuple[_Model, solvers.Outcome]:
        solver = self.solvers[0]
        few = self.instance.chains.graph.n_branches <= _FEW_CHAINS
        quadratic = few and solver == "gurobi"
        model = _Model(self.instance, directed=not quadratic)
        loss, constraints = _loss_of_openings(model), _switch_states(model)
        if quadratic:
            loss += _quadratic_loss(model)
        else:
            through_loss = cp.Variable((2, model.forward.size), nonneg=True)
            loss += cp.sum(through_loss)
            constraints += _perspective_loss(model, through_loss)
        for power in model.powers:
            constraints += _power_balance(model, power)
            constraints += _through_flow(model, power)
            constraints += _supply_limits(model, power)
        if max_switchings is not None:
            constraints += _switching_budget(model, max_switchings)
        if only is not None:
            constraints.append(model.closed == only.astype(float))
        tree = self.instance.chains.graph, model.forward, model.backward
        if self.with_connection or self.formulation != "parent-child":
            constraints += oriented_tree(*tree, self.formulation)
        else:
            constraints += one_parent(*tree)
        if self.with_voltage:
            constraints += _voltage_limits(model)
        if self.rated.any():
            constraints += _ratings(model, self.rated)
        settings = solvers.Settings(
            time_limit=self.deadline - time.perf_counter(),
            gap=GAP / 10,
            cutoff=cutoff,
            heuristics=not few and math.isinf(cutoff),
            gurobi={"IntFeasTol": 1e-8, **(_GUROBI_ON_FEW if few else {})},
            scip=_SCIP,
        )
        try:
            return model, solvers.solve(
                cp.Problem(cp.Minimize(loss), constraints), solver, settings
            )
        except solvers.LicenceError:
            if len(self.solvers) == 1:
                raise
            del self.solvers[0]
            return self._solve(max_switchings, only, cutoff)

    def _add_broken_limits(self, closed: BoolArray, flows: FloatArray) -> bool:
        """Whether this answer breaks a limit that the model lacked, and now has."""
        instance = self.instance
        low, high = instance.voltage_range
        voltage = _tree_voltages(instance, closed, flows)
        outside = np.maximum(low - voltage, voltage - high).max() > _SLACK * _NOMINAL_VOLTAGE
        rating = instance.feeder.branches.rating_kva / instance.unit_kva
        overloaded = np.hypot(*flows) > rating * (1 + _SLACK)
        added = (outside and not self.with_voltage) or (overloaded & ~self.rated).any()
        self.with_voltage |= bool(outside)
        self.rated |= overloaded
        return bool(added)
