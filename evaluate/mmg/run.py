"""One microgrid evaluation, from settings to files."""

import time
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from omegaconf import DictConfig, OmegaConf

from agents.checkpoint import load_checkpoint
from agents.mmg.methods import Methods, checkpoints_for, method_of
from evaluate.benchmark import TEST
from evaluate.hydra_app import choose_run_dir, typed
from evaluate.mmg.report import render_report
from evaluate.mmg.results import CLEARING_SHIFT, MicrogridResults, Trials
from evaluate.mmg.settings import MicrogridEvaluationSettings
from evaluate.results import text_table
from evaluate.run import OUTPUTS, publish
from gridtopo.arrays import BoolArray, FloatArray, IntArray
from gridtopo.errors import InputError
from gridtopo.microgrids.faults import MAX_SECONDS, Faults
from gridtopo.microgrids.plant import Plant
from gridtopo.microgrids.scoring import score
from gridtopo.terminal import progress

CHUNK, TIMED = 250, 200  # faults
_UNUSED = {"references": None, "time_limit": None, "solver": "auto"}


def evaluate_from(config: DictConfig) -> None:
    for key, default in _UNUSED.items():
        if config[key] != default:
            raise InputError(f"{key}={config[key]} has no meaning for microgrids; leave it out.")
    kept = [str(key) for key in config if key not in (*_UNUSED, "agent")]
    evaluate(typed(MicrogridEvaluationSettings, OmegaConf.masked_copy(config, kept)))


def _decision_seconds(methods: Methods, method: str, states: FloatArray) -> float:
    decide, operated = methods.rule(method), np.zeros(1, np.int64)
    alone = list(states[:TIMED, None])
    decide(alone[0], operated)
    began = time.process_time()
    for state in alone:
        decide(state, operated)
    return (time.process_time() - began) / len(alone)


def _classes(
    plant: Plant, faults: Faults, states: FloatArray, lookahead: Trials
) -> tuple[IntArray, BoolArray]:
    """What each fault needs, and whether a switching at clearing saves it firmly."""
    held = np.zeros((len(states), plant.timing.periods), np.int64)
    rows = np.flatnonzero(~score(plant, states, held).stable)
    shifted = [
        plant.after(
            replace(faults[rows], seconds=np.clip(faults.seconds[rows] + shift, 0, MAX_SECONDS))
        )
        for shift in (-CLEARING_SHIFT, CLEARING_SHIFT)
    ]
    needs, firm = np.zeros(len(states), np.int64), np.zeros(len(states), dtype=bool)
    needs[rows] = np.where(lookahead.scores.stable[rows], 2, 3)
    for topology in range(1, len(plant)):
        saved = score(plant, states[rows], held[rows] + topology).stable
        needs[rows[saved]] = 1
        for near in shifted:
            saved[saved] = plant.hold(near[saved], topology, plant.timing.periods)[1] >= 0
        firm[rows[saved]] = True
    return needs, firm


def evaluate(settings: MicrogridEvaluationSettings) -> MicrogridResults:
    """Run every method on the test faults, print the table and write the files."""
    env, asked = (
        settings.env,
        settings.env.methods if settings.methods is None else settings.methods,
    )
    if asked is not None and not asked:
        raise InputError("methods=[] is empty; name at least one, as in methods=[learned].")
    if settings.device != "cpu":
        raise InputError(
            f"device={settings.device}: microgrid decisions run on the CPU; leave it out."
        )
    folder = choose_run_dir(settings.run_dir, f"{env.name}-evaluation", OUTPUTS)
    plant = env.plant()
    methods = Methods(plant, checkpoints_for(plant.system, settings.checkpoint))
    # A shipped agent for another timing is passed over; one that the user names is refused.
    named = settings.checkpoint and method_of(load_checkpoint(settings.checkpoint))
    usable = [name for name in methods.available if name == named or methods.suits_timing(name)]
    names = list(dict.fromkeys(asked or usable))
    for name in names:
        methods.check(name)
    faults = env.draw(plant, TEST, settings.instances or env.instances)
    states, trials = plant.after(faults), {}
    # The lookahead always runs, since it tells what one switching can save.
    running = list(dict.fromkeys([*names, "lookahead"]))
    with progress("Evaluating", len(running) * len(states)) as show:
        for done, name in enumerate(running):
            parts = []
            for first in range(0, len(states), CHUNK):
                show(done * len(states) + first, name)
                parts.append(methods.schedules(name, states[first : first + CHUNK]))
            schedules, seconds = np.concatenate(parts), _decision_seconds(methods, name, states)
            trials[name] = Trials(schedules, score(plant, states, schedules), seconds)
    needs, firm = _classes(plant, faults, states, trials["lookahead"])
    test_set = {"grid_fingerprint": plant.system.fingerprint, "faults": asdict(env.faults)}
    title, shown = Path(plant.system.name).name or env.name, {name: trials[name] for name in names}
    results = MicrogridResults(title, methods, test_set, faults, states, needs, firm, shown)
    texts = (results.as_csv(), results.as_json(), render_report(results))
    publish(folder, texts, results.caption, text_table(results.rows()), *results.footnotes())
    return results
