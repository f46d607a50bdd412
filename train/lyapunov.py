"""What each microgrid agent supplies to a training run: its learner and its validation."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from agents.checkpoint import load_checkpoint
from agents.mmg.dqn import SwitchingDQN
from agents.mmg.falsifier import Falsifier
from agents.mmg.learned import LearnedRule
from agents.mmg.settings import DQNSettings, LyapunovSettings
from agents.mmg.synthesis import MARGIN, LyapunovSynthesis
from evaluate.benchmark import VALIDATION
from evaluate.mmg.settings import MicrogridEnvSettings
from gridtopo.errors import InputError
from gridtopo.microgrids.control import follow
from gridtopo.microgrids.features import FEATURE_SET
from gridtopo.microgrids.lyapunov import LyapunovFunctions, deviations
from gridtopo.microgrids.plant import Plant
from gridtopo.microgrids.prover import largest_proof
from gridtopo.microgrids.scoring import score
from gridtopo.microgrids.verdict import FALSIFIED, Verdict
from gridtopo.reduction.architecture import Architecture
from gridtopo.terminal import tell
from models.lyapunov import Functions
from train.keeper import Weights

CALM_FAULTS = 500  # of those that settle without control, only so many are validated on
QUICK_STARTS, FINAL_ROUNDS, SAFETY = 48, 4, 0.8


class LearnedTask:
    key, features = "unstable_percent", FEATURE_SET

    def __init__(
        self,
        plant: Plant,
        env: MicrogridEnvSettings,
        settings: DQNSettings,
        steps: int,
        seed: int,
        device: torch.device,
    ) -> None:
        self.architecture = Architecture(
            "switching", settings.width, settings.layers, 2, 4, len(plant)
        )
        self.learner = SwitchingDQN(plant, env.generator(), settings, steps, seed, device)
        states = plant.after(env.draw(plant, VALIDATION, env.validation_instances))
        calm = plant.hold(states, 0, plant.timing.periods)[1] >= 0
        self._plant, self._groups = plant, (states[~calm], states[calm][:CALM_FAULTS])
        self._shares = (1 - calm.mean(), calm.mean())

    def validate(self, weights: Weights) -> dict[str, float]:
        plant, unstable, switchings = self._plant, 0.0, 0.0
        rule = LearnedRule(plant, self.architecture, weights)
        for states, share in zip(self._groups, self._shares, strict=True):
            if len(states):
                scores = score(plant, states, follow(plant, rule, states))
                unstable += 100 * share * (1 - scores.stable.mean())
                switchings += share * scores.switchings.mean()
        # Among agents that save as much, the one that switches least is kept.
        return {self.key: float(unstable + 1e-3 * switchings), "switchings": float(switchings)}

    def finish(self, folder: Path) -> None:
        pass


class LyapunovTask:
    key, features = "distance_outside", "mmg-deviation-1"

    def __init__(
        self,
        plant: Plant,
        env: MicrogridEnvSettings,
        settings: LyapunovSettings,
        steps: int,
        seed: int,
        device: torch.device,
    ) -> None:
        if device.type == "mps":
            raise InputError(
                "device=mps has no float64, which agent=lyapunov needs; use device=cpu."
            )
        self.architecture = Architecture("lyapunov", settings.width, 1, 3, 0, len(plant))
        self.learner = LyapunovSynthesis(plant, env.generator(), settings, steps, seed, device)
        self._plant, self._settings = plant, settings
        self._falsifier = Falsifier(plant, torch.device("cpu"), torch.float64)
        states = plant.after(env.draw(plant, VALIDATION, env.validation_instances))
        self._faults = deviations(plant, states)

    def _region(self, weights: Weights, level: float, starts: int, rounds: int) -> Verdict:
        functions = Functions(
            **{name: self._falsifier.tensor(one) for name, one in weights.items()}
        )
        return self._falsifier.find_level(
            functions, level, starts, rounds, np.random.default_rng(starts)
        )

    def validate(self, weights: Weights) -> dict[str, float]:
        region = self._region(weights, 2 * MARGIN, QUICK_STARTS, 1)
        least = LyapunovFunctions.from_weights(weights)(self._faults).min(axis=0)
        reach = np.sqrt(region.level / np.maximum(least, region.level)) * (
            region.status != FALSIFIED
        )
        return {
            self.key: float(1 - reach.mean()),  # 0 if every fault is inside, 1 if all are far out
            "share_inside": float((reach == 1).mean()),
            "level": region.level,
        }

    def finish(self, folder: Path) -> None:
        """Verify the best functions thoroughly, and write the verdicts into their card."""
        checkpoint, settings = load_checkpoint(folder), self._settings
        weights, card = checkpoint.weights, checkpoint.card
        tell("Searching for counterexamples.")
        # Fresh starts try a level with room to spare, so the verdict is not that of the search.
        edge = self._region(weights, card.validation["level"], settings.starts + 1, 2)
        region = self._region(weights, SAFETY * edge.level, settings.starts, FINAL_ROUNDS)
        tell(f"Region: {region}.")
        core = largest_proof(
            *(self._plant, LyapunovFunctions.from_weights(weights), region.level, settings.boxes),
            show=lambda level: tell(f"Proved for V <= {level:.3g}; trying twice that."),
        )
        tell(f"Core: {core}.")
        certificate = {"region": region.as_dict(), "core": core.as_dict()}
        replace(checkpoint, card=replace(card, certificate=certificate)).save(folder)
