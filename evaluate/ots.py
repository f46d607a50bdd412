"""The switching benchmark."""

import time
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.ots_methods import Answer, Methods, Options, checkpoint_for
from evaluate.benchmark import BASELINE, TEST, Reference, Trial, agent_summary, stream
from evaluate.settings import EnvSettings, EvaluationSettings
from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.errors import InputError
from gridtopo.grids.transmission_files import read_transmission
from gridtopo.terminal import tell
from gridtopo.transmission.factors import MAX_LINES
from gridtopo.transmission.fixed_plan import best_fixed_plan
from gridtopo.transmission.repertoire import LEAST_LINES, Repertoire
from gridtopo.transmission.scenarios import LoadGenerator
from gridtopo.transmission.switchgear import Rules, Switchgear

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATIENCE = 300


class Instances:
    """Load scenarios of one grid."""

    def __init__(self, env: EnvSettings) -> None:
        if env.grid is None:
            raise InputError("env.grid is empty; give a built-in name or a path.")
        try:
            spans: dict[str, Any] = {
                key: tuple(map(float, span)) for key, span in env.scenarios.items()
            }
            self.generator = LoadGenerator(**spans)
        except (TypeError, ValueError):
            raise InputError(
                f"env.scenarios={env.scenarios}: give level and each, both as [low,high] with "
                "0 <= low <= high."
            ) from None
        try:
            rules = Rules(**env.rules)
        except TypeError:
            raise InputError(
                f"env.rules={env.rules}: give max_open, max_splits and n_minus_1."
            ) from None
        self.gear = Switchgear(read_transmission(env.grid), rules)

    def draw(self, purpose: int, index: int, count: int = 1) -> FloatArray:
        return self.generator.sample(self.gear.grid, count, stream(purpose, index))


class SwitchingBenchmark:
    objective = "cost of the DC dispatch, per hour"

    def __init__(self, settings: EvaluationSettings) -> None:
        self.name, self._asked = settings.env.name, settings.env.reference
        self._instances = Instances(settings.env)
        self._gear = self._instances.gear
        options = Options(
            settings.checkpoint, settings.time_limit, settings.solver, settings.device
        )
        self._methods = Methods(self._gear, options)

    def loads(self, instance: int) -> FloatArray:
        return self._instances.draw(TEST, instance)[0]

    def identity(self) -> dict[str, Any]:
        return {
            "grid_fingerprint": self._gear.grid.fingerprint,
            "rules": asdict(self._gear.rules),
            "scenarios": asdict(self._instances.generator),
            "first_demand_mw": round(float(self.loads(0).sum()), 3),
        }

    @cached_property
    def _other_starts(self) -> Callable[[FloatArray], list[BoolArray]]:
        """On a large grid one search often stays in a poor valley, so every known plan is tried."""
        gear = self._gear
        if not LEAST_LINES <= gear.stop <= MAX_LINES or gear.rules.n_minus_1:
            return lambda p_mw: []
        tell("Searching 100 other scenarios for plans to start from.")
        known = list(
            np.unique(Repertoire.of(gear, self._instances.draw(BASELINE, 2, 100)).plans, axis=0)
        )
        if checkpoint_for(gear, None) is None:
            return lambda p_mw: known
        shipped = Methods(gear, Options())
        return lambda p_mw: [shipped.answer("learned", p_mw).plan, *known]

    def solve_reference(self, instance: int) -> Reference:
        asked, p_mw = self._asked, self.loads(instance)
        methods = Methods(self._gear, Options(None, asked.time_limit or 1e-3, asked.solver))
        if asked.search_first:
            answer = methods.search(p_mw, _PATIENCE, others=self._other_starts(p_mw))
            answer = methods.prove(answer, p_mw, time.perf_counter() + asked.time_limit)
        else:
            answer = methods.answer("exact", p_mw)
        score, solver = methods.scorer.score(answer.plan, p_mw), answer.solver or "local search"
        if not score.feasible:
            return Reference(instance, answer.proof or "unknown", None, None, [], solver)
        bound = None if answer.bound is None else min(max(answer.bound, -1e300), score.cost)
        names = self._gear.named(answer.plan)
        return Reference(instance, answer.proof or "feasible", score.cost, bound, names, solver)

    def rescore(self, instance: int, opened: list[str]) -> tuple[float, bool]:
        score = self._methods.scorer.score(self._gear.plan(opened), self.loads(instance))
        return score.cost, score.feasible

    def check(self, method: str) -> None:
        if method != "fixed":
            self._methods.check(method)

    def runner(self, method: str) -> Callable[[int], Trial]:
        fixed = None
        if method == "fixed":
            fixed = Answer(best_fixed_plan(self._gear, self._instances.draw(BASELINE, 0, 100)))
        else:
            self._methods.warm_up(method)

        def run(instance: int) -> Trial:
            p_mw, began = self.loads(instance), time.perf_counter()
            answer = fixed or self._methods.answer(method, p_mw)
            seconds = time.perf_counter() - began
            score, names = (
                self._methods.scorer.score(answer.plan, p_mw),
                self._gear.named(answer.plan),
            )
            return Trial(names, score.cost, score.feasible, seconds, answer.solver)

        return run

    def agent(self) -> dict[str, Any] | None:
        return agent_summary(vars(self._methods).get("checkpoint"))

    def figure(self, instance: int, answers: dict[str, list[str]]) -> "Figure":
        from gridtopo.transmission.drawing import Panel, switching_figure

        panels = []
        for title, names in answers.items():
            plan = self._gear.plan(names)
            found = self._methods.scorer.score(plan, self.loads(instance)).dispatch
            panels.append(Panel(title, plan, found.flow_mw if found else None))
        return switching_figure(self._gear, panels)
