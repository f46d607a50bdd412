"""Column-and-constraint generation."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridtopo.arrays import BoolArray
from gridtopo.optim import solvers
from gridtopo.optim.contingencies import weak_cuts
from gridtopo.optim.linear import HIGHS, LinearProgram
from gridtopo.transmission.robust.assessment import (
    QUICK_TRIES,
    Assessment,
    Assessor,
    Event,
    Point,
    ranked,
)
from gridtopo.transmission.robust.master import Knowledge, Master
from gridtopo.transmission.robust.problem import Problem
from gridtopo.transmission.robust.recourse import Cut
from gridtopo.transmission.robust.stages import Stages

PROVED = 1e-6  # the relative gap that counts as none
_DESCENTS = 6
MOST = 100
T0=time.process_time()
def log(*a): print(f"   [{time.process_time()-T0:.1f}]",*a,flush=True)

class Search:
    def __init__(self, problem: Problem, solver: str, report: Callable[[float, float], None]) -> None:
        self._problem, self._solver, self._report = problem, solver, report
        self._stages = Stages(problem)
        self._known = Knowledge.initial(self._stages)
        self._assessor = Assessor(self._stages, self._tell)
        self._visited: dict[bytes, float] = {}
        self._deadline = math.inf
        self.best: Assessment | None = None
        self.bound = -math.inf
        self.solvers = {HIGHS}

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else math.inf

    def _tell(self): self._report(self.bound, self.cost)

    def _slack(self, gap): return gap * (abs(self.cost) + 1) if self.best else 0.0

    def within(self, gap: float) -> bool:
        return self.bound >= self.cost - self._slack(gap)

    def run(self, gap: float, deadline: float) -> None:
        self._deadline = deadline
        if not self._visited:
            closed = np.ones(self._problem.n_lines, dtype=bool)
            self._descend(closed, gap)
            self._descend(self._walk(closed), gap)
        while not self.within(gap) and time.perf_counter() < deadline:
            self._round(gap)

    def _round(self, gap):
        master = Master(self._stages, self._known)
        settings = solvers.Settings(
            self._deadline - time.perf_counter(), gap / 4, self.cost - 0.99 * self._slack(gap),
            highs=OPTS)
        outcome = solvers.solve_linear(master.problem, self._solver, settings)
        self.solvers.add(outcome.solver)
        self.bound = max(self.bound, outcome.bound)
        log("master", outcome.status, outcome.value, self.bound, self.cost, len(self._known.modelled), round(outcome.seconds,1))
        if outcome.value is None or self.within(gap):
            return
        master.round_off()
        point, believed = master.point(), master.outage_costs()
        log([self._problem.grid.ends(l) for l in np.flatnonzero(~point.closed)])
        if not self._sound(point.closed):
            return
        found = self._assessor.assess(point, self._deadline)
        self._offer(found)
        missed = np.zeros(found.weights.shape)
        for event, floor in self._learn(found).items():
            if event not in self._known.modelled:
                missed[event] = found.weights[event] * (found.responses[event].cost - floor)
        log("true", found.cost, "missed", missed.sum())
        walked = self._walk(point.closed)
        self._descend(walked, gap)
        left = missed.sum()
        for event in ranked(missed)[:MOST]:
            if found.cost - left < self.cost - self._slack(gap) * 0.8:
                self._known.modelled.add(event)
                left -= missed[event]
                log("add", event, self._problem.component_names(self._stages.outages.failed(event[1])), missed[event])

    def _sound(self, closed):
        cuts = weak_cuts(self._problem.grid.graph, closed, self._problem.rules.survived)
        self._known.weak_cuts = np.unique(np.vstack([self._known.weak_cuts, cuts]), axis=0)
        return not len(cuts)

    def _offer(self, found):
        if found.cost < self.cost:
            self.best = found
            log("best", found.cost, [self._problem.grid.ends(l) for l in np.flatnonzero(~found.point.closed)])

    def _learn(self, found: Assessment) -> dict[Event, float]:
        floors = {}
        self._known.tangents.append(found.point.power_mw)
        for event in found.responses:
            floors[event] = self._cut(found.point, event)
        return floors

    def _cut(self, point, event):
        setting = point.settings[event[0]]
        floor, cut = self._assessor.recourse(event[0]).floor(point.closed, setting, event[1])
        own, at = self._known.cuts.setdefault(event, []), np.concatenate([point.closed, setting])
        if floor > max([0, *(one.level + one.slope @ at for one in own)]) + 1e-7 * (1 + floor):
            own.append(cut)
        return floor

    def _descend(self, closed, gap):
        local: dict[Event, list[Cut]] = {}
        self._visited[closed.tobytes()] = gap
        for _ in range(_DESCENTS):
            cuts = {event: own + local.get(event, []) for event, own in self._known.cuts.items()}
            master = Master(self._stages, replace(self._known, cuts=cuts), integer=False)
            program = LinearProgram(master.problem)
            program.fix(master.closed, closed)
            if (value := program.solve()) >= self.cost - self._slack(gap / 20):
                return
            program.publish()
            found = self._assessor.assess(master.point(), self._deadline, QUICK_TRIES)
            self._offer(found)
            self._learn(found)
            for event, response in found.responses.items():
                local.setdefault(event, []).append(response.cut)

    def _walk(self, closed):
        master = Master(self._stages, self._known, integer=False)
        program = LinearProgram(master.problem)
        def value(c):
            program.fix(master.closed, c); return program.solve()
        now = value(closed)
        for line in np.flatnonzero(~closed):
            t = closed.copy(); t[line] = True
            if (v := value(t)) <= now + 1e-3 * abs(now): closed, now = t, v
        return closed
OPTS={}
