"""A local search that tells the learner what each shortlisted action forgoes."""

import numpy as np

from gridtopo.arrays import BoolArray, FloatArray, IntArray
from gridtopo.compiled import kernel
from gridtopo.reduction.interface import Graphs
from gridtopo.transmission.catalogue import Catalogue, catalogue_of
from gridtopo.transmission.cuts import BUS, cuts_of, settle
from gridtopo.transmission.factors import Model, Work
from gridtopo.transmission.planner import Planner
from gridtopo.transmission.search import descend, mark
from gridtopo.transmission.simplex import copy_into
from gridtopo.transmission.state import GridReduction
from gridtopo.transmission.steps import MONEY

_STEPS = 50
_QUICK_SECONDS = 0.005  # where trying every plan takes no longer, the guide starts from the best


class SearchGuide:
    """Follows one batch of episodes, and keeps the best plan that it has found for each."""

    def __init__(self, state: GridReduction) -> None:
        self._state, self._best = state, np.zeros_like(state.rows.plan)
        self._catalogue = catalogue_of(state.gear, state.rows.p_mw)
        for row, p_mw in enumerate(state.rows.p_mw):
            if (planner := Planner(state.gear, p_mw)).enumeration_seconds > _QUICK_SECONDS:
                break
            self._best[row] = planner.enumerate(self._best[row])[0]
        self._width = 16 if state.gear.rules.max_splits else 6

    def regrets(self, graphs: Graphs) -> FloatArray:
        state, rows = self._state, self._state.rows
        found = np.empty(len(graphs.action))
        for row, nodes in enumerate(
            np.split(np.arange(len(found)), graphs.branch_count.cumsum()[:-1])
        ):
            if len(nodes):
                state.work.place[0] = rows.place[row]
                problem = state.factors.model, state.work, rows.cases[row], self._catalogue
                costs = _completions(
                    *problem, rows.plan[row], self._best[row], graphs.action[nodes], self._width
                )
                found[nodes] = (costs - costs.min()) / (
                    rows.figures[row, MONEY] * graphs.scale[row]
                )
        return np.nan_to_num(found, nan=0.0, posinf=1.0)


@kernel
def _fits(model: Model, catalogue: Catalogue, plan: BoolArray) -> bool:
    members, starts = cuts_of(model, plan)
    splits = 0
    for start in starts[:-1]:
        splits += model.actions[members[start], BUS] >= 0
    return splits <= catalogue.budget[1] and len(starts) - 1 - splits <= catalogue.budget[0]


@kernel
def _completions(
    model: Model,
    work: Work,
    case: FloatArray,
    catalogue: Catalogue,
    plan: BoolArray,
    best: BoolArray,
    actions: IntArray,
    width: int,
) -> FloatArray:
    """The cheapest plan found that goes on with each action. `best` is updated."""
    costs, stop, steps = np.empty(len(actions)), len(model.shifted), np.int64(_STEPS)
    locked, trial = plan.copy(), plan.copy()
    reachable = True
    for action in range(len(plan)):
        reachable &= best[action] or not plan[action]
    least = settle(model, work, case, best) if reachable else np.inf
    for index, action in enumerate(actions):
        locked[action] = action != stop
        copy_into(trial, locked)
        if action == stop:
            costs[index] = settle(model, work, case, trial)
        else:
            costs[index] = descend(model, work, case, catalogue, trial, locked, width, steps)
        locked[action] = False
        if costs[index] < least:
            least = costs[index]
            copy_into(best, trial)
    least = descend(model, work, case, catalogue, best, locked, 3 * width, steps)
    # An action is also as good as the best plan with it, or with it in place of one cut.
    members, starts = cuts_of(model, best)
    for index, action in enumerate(actions):
        if best[action]:
            costs[index] = min(costs[index], least)
        elif action != stop:
            for cut in range(len(starts)):
                copy_into(trial, best)
                mark(trial, members[starts[cut] : starts[min(cut + 1, len(starts) - 1)]], False)
                for other in range(len(plan)):
                    trial[other] |= plan[other] or other == action
                if _fits(model, catalogue, trial):
                    costs[index] = min(costs[index], settle(model, work, case, trial))
    return costs
