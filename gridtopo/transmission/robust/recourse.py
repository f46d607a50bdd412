"""Stage three of one scenario: the cheapest response to each outage, by warm-started LPs."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.optim.contingencies import only_inevitable
from gridtopo.optim.linear import LinearProgram
from gridtopo.transmission.robust.problem import Conditions
from gridtopo.transmission.robust.stages import Stages

TOLERANCE = 1e-6  # of a cost per hour


@dataclass(frozen=True, eq=False)
class Cut:
    """A plane under the cost of an outage: level + slope @ (closed lines, then the setting)."""

    level: float
    slope: FloatArray


@dataclass(frozen=True, eq=False)
class Response:
    """One way to answer an outage. Its cut holds only while these lines stay closed."""

    cost: float
    closed: BoolArray  # (lines,)
    shed_mw: float  # on top of stage two's
    mismatch: float
    cut: Cut


class _Program:
    """Stage three as an LP whose inputs are fixed variables."""

    def __init__(self, stages: Stages, scenario: Conditions, switching: bool) -> None:
        lines, units = stages.problem.n_lines, len(scenario.available_mw)
        self.closed, self.before, self.intact = (cp.Variable(lines) for _ in range(3))
        self.running, self.setting = cp.Variable(units), cp.Variable(units + len(scenario.p_mw))
        self.extra_mw = cp.Variable(len(scenario.p_mw))  # none, but its slopes are the prices
        self.state = stages.response(
            scenario, self.closed, self.running, self.setting, self.extra_mw
        )
        constraints = self.state.constraints
        if switching:
            constraints += stages.corrective_switching(self.before, self.closed, self.intact)
        self.lp = LinearProgram(cp.Problem(cp.Minimize(self.state.cost), constraints))
        self.lp.fix(self.extra_mw, np.zeros(self.extra_mw.size))

    def start_from(self, setting: FloatArray, running: BoolArray) -> BoolArray:
        """Returns the part of the setting that outlasts the outage."""
        kept = np.concatenate([running, np.ones(len(setting) - len(running), dtype=bool)])
        self.lp.fix(self.running, running)
        self.lp.fix(self.setting, setting * kept)
        return kept


class Recourse:
    def __init__(self, stages: Stages, scenario: Conditions) -> None:
        self._stages, self._scenario = stages, scenario
        self._fixed = _Program(stages, scenario, switching=False)
        self._demand = np.abs(stages.demand_mw(scenario))
        self._last: dict[int, BoolArray] = {}  # the lines that each outage last had switched

    @cached_property
    def _relaxed(self) -> _Program:
        return _Program(self._stages, self._scenario, switching=True)

    def floor(self, closed: BoolArray, setting: FloatArray, outage: int) -> tuple[float, Cut]:
        """The cost if lines could be switched by fractions, and a cut that holds for every plan."""
        program, (intact, running) = self._relaxed, self._stages.outages.intact(outage)
        kept = program.start_from(setting, running)
        program.lp.fix(program.before, closed)
        program.lp.fix(program.intact, intact)
        if (cost := program.lp.solve()) == math.inf:
            return 0.0, Cut(0.0, np.zeros(len(closed) + len(setting)))
        by_line, by_setting = program.lp.slopes(program.before, program.setting)
        slope = np.concatenate([by_line, by_setting * kept])
        return cost, Cut(cost - slope @ np.concatenate([closed, setting]), slope)

    def unswitched_cost(self, closed: BoolArray, setting: FloatArray, outage: int) -> float:
        program, (intact, running) = self._fixed, self._stages.outages.intact(outage)
        program.start_from(setting, running)
        program.lp.fix(program.closed, closed & intact)
        return program.lp.solve()

    def respond(
        self, closed: BoolArray, setting: FloatArray, outage: int, tries: float, deadline: float
    ) -> tuple[Response, bool]:
        """The best of up to `tries` switchings or none, and whether no other is better."""
        stages, program = self._stages, self._fixed
        intact, running = stages.outages.intact(outage)
        kept, before = program.start_from(setting, running), closed & intact
        best = self._solve(before, setting, kept)
        if best.cost <= TOLERANCE or not stages.problem.rules.corrective:
            return best, True
        choices, graph = stages.switchings, stages.problem.grid.graph
        # Each LP's tangent plane bounds all the other choices, which rules most of them out.
        least = np.where(choices @ ~intact, np.inf, self._bounds(best, before))
        promise = choices @ self._promise(before)
        if (last := self._last.get(outage)) is not None:
            promise[(choices @ last == last.sum()) & (choices @ ~last == 0)] = np.inf
        floor, guarded = self.floor(closed, setting, outage)[0], None
        for choice in np.argsort(-promise, kind="stable").tolist():
            worth = best.cost - TOLERANCE * (1 + best.cost / 100)
            if floor >= worth:
                break
            if least[choice] >= worth:
                continue
            if tries < 1 or time.perf_counter() > deadline:
                return best, False
            after = before.copy()
            after[choices.indices[choices.indptr[choice] : choices.indptr[choice + 1]]] ^= True
            found, tries = self._solve(after, setting, kept), tries - 1
            if found.cost < math.inf:
                least = np.maximum(least, self._bounds(found, before))
            if found.cost < worth:
                guarded = only_inevitable(graph, before, intact) if guarded is None else guarded
                if not guarded or only_inevitable(graph, after, intact):
                    best, self._last[outage] = found, after ^ before
        return best, True

    def _solve(self, closed: BoolArray, setting: FloatArray, kept: BoolArray) -> Response:
        program, state = self._fixed, self._fixed.state
        program.lp.fix(program.closed, closed)
        cost = program.lp.solve()
        shed, mismatch = program.lp.values(state.shed, state.mismatch)
        slope = program.lp.slopes(program.setting)[0] * kept
        cut = Cut(cost - slope @ setting, np.concatenate([np.zeros(len(closed)), slope]))
        shed_mw = float(self._demand @ (shed - setting[-len(shed) :]))
        return Response(cost, closed, shed_mw, float(mismatch[0]), cut)

    def _bounds(self, solved: Response, before: BoolArray) -> FloatArray:
        """Under the cost of each choice, from the LP just solved; (choices,)."""
        (slope,) = self._fixed.lp.slopes(self._fixed.closed)
        level = solved.cost + slope @ (before.astype(float) - solved.closed)
        return level + self._stages.switchings @ np.where(before, -slope, slope)

    def _promise(self, before: BoolArray) -> FloatArray:
        """A guess at what each switching saves: power should flow towards dear buses."""
        program, lines = self._fixed, self._stages.problem.grid.lines
        (flow,) = program.lp.values(program.state.flows.active)
        (price,) = program.lp.slopes(program.extra_mw)
        rise = price[lines.to_bus] - price[lines.from_bus]
        return np.where(before, -flow * rise, np.abs(rise * flow).max(initial=0) * (rise != 0))
