"""Static mode: the order that keeps every AC state within limits and is least bumpy."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from gridtopo.dynamics.power_flow import operated
from gridtopo.transition.limits import Breach
from gridtopo.transition.orders import Goal, Judge, Search, search
from gridtopo.transition.redispatch import redispatched
from gridtopo.transition.static import NO_SOLUTION, StaticJudge, Tolerance
from gridtopo.transition.task import START, Task, Topology, visited

_MOST_REDISPATCHES = 3


@dataclass(frozen=True, eq=False)
class StaticPlan:
    task: Task  # its grid holds the set-points for the whole transition
    judge: StaticJudge | None  # None if the start has no solution
    best: Search
    redispatched: bool = False


def end_obstacle(judge: Judge) -> str | None:
    """What rules out every order, at the start or at the target."""
    steps = len(judge.task.target)
    if breach := judge.state_breach(START):
        return f"at the start (step 0), {breach.text}"
    if breach := judge.state_breach(judge.task.target):
        return f"at the target (step {steps}), {breach.text}"
    return None


def plan_static(
    task: Task,
    watch: Sequence[str] | None,
    tolerance: Tolerance,
    redispatch: bool,
    deadline: float,
    tick: Callable[[], None],
) -> StaticPlan:
    """With `redispatch`, set-points that do not keep every limit are replaced by ones that do."""

    def attempt(task: Task, share: float) -> StaticPlan:
        grid, flow = operated(task.grid)
        task = replace(task, grid=grid)
        if flow is None:
            return StaticPlan(
                task, None, Search(None, False, f"at the start (step 0), {NO_SOLUTION.text}")
            )
        judge = StaticJudge(task, flow, watch, tolerance)
        if obstacle := end_obstacle(judge):
            return StaticPlan(task, judge, Search(None, True, obstacle))
        now = time.perf_counter()
        return StaticPlan(task, judge, search(judge, Goal(), now + share * (deadline - now), tick))

    own = attempt(task, 0.3 if redispatch else 0.8)
    if not redispatch or task.cut_off(task.target) or _is_clean(own):
        return own
    last, states = own, {START, task.target}
    for _ in range(_MOST_REDISPATCHES):
        tick()
        guess = last.judge.start.voltage if last.judge else None
        grid = redispatched(task, states, guess, tolerance.overload, deadline - time.perf_counter())
        if grid is None:
            break
        last = replace(attempt(replace(task, grid=grid), 0.8), redispatched=True)
        if _is_clean(last):
            return last
        if last.judge is None or last.judge.tolerated or end_obstacle(last.judge):
            break
        if not (more := _gentlest_states(last.judge, deadline) - states):
            break
        states |= more
    if own.best.order is not None or last is own:
        return own
    if last.best.order is not None:
        return last
    # Ipopt's answer is local, so it rules nothing out.
    return replace(last, best=replace(last.best, complete=False))


def _is_clean(plan: StaticPlan) -> bool:
    return plan.best.order is not None and plan.judge is not None and not plan.judge.tolerated


def _gentlest_states(judge: StaticJudge, deadline: float) -> set[Topology]:
    """Those of the order that breaks the limits least."""
    now = time.perf_counter()
    order = search(_Lenient(judge), Goal(), now + 0.3 * (deadline - now)).order
    return set(visited(order.lines)) if order else set()


class _Lenient:
    """Prices a broken limit instead of forbidding it."""

    _PRICE = 1e6

    def __init__(self, judge: StaticJudge) -> None:
        self.task, self.outputs, self._breach = judge.task, judge.outputs, judge.state_breach

    def state_breach(self, topology: Topology) -> Breach | None:
        return self._breach(topology) if self.outputs(topology) is None else None

    def switching(self, before: Topology, line: int) -> float:
        breach = self._breach(before | {line})
        return self._PRICE * breach.excess if breach else 0.0
