"""Many episodes in one set of arrays."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from envs.dnr.episodes import Episodes, Observation
from envs.dnr.single import RENDERING, checked_render_mode
from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.dnr.guide import ExchangeGuide
from gridtopo.dnr.scenarios import ScenarioGenerator
from gridtopo.dnr.state import FeederReduction
from gridtopo.errors import InputError


class ReconfigurationVectorEnv(VectorEnv):
    """`ReconfigurationEnv` with a batch axis. An ended episode restarts on the next step."""

    metadata = RENDERING | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        grid: Any = None,
        generator: ScenarioGenerator | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.num_envs, self.render_mode = num_envs, checked_render_mode(render_mode)
        self._episodes = Episodes(grid, generator)
        self.feeder = self._episodes.feeder
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Observation, dict]:
        super().reset(seed=seed)
        self._episodes.start(self.num_envs, self.np_random, options)
        self._over = np.zeros(self.num_envs, dtype=bool)
        return self._episodes.observe(), {}

    def step(self, actions: Any) -> tuple[Observation, FloatArray, BoolArray, BoolArray, dict]:
        actions = np.array(actions, np.int64)
        if actions.shape != (self.num_envs,):
            raise InputError(f"step needs {self.num_envs} actions; got shape {actions.shape}.")
        stepped = ~self._over
        if stepped.any():
            reward, ended, cut, info = self._episodes.step(actions)
            info |= {f"_{key}": stepped.copy() for key in info}
            reward, ended, cut = reward * stepped, ended & stepped, cut & stepped
        else:
            reward, ended, cut, info = np.zeros(self.num_envs), stepped.copy(), stepped.copy(), {}
        if not stepped.all():
            self._episodes.restart(np.flatnonzero(self._over), self.np_random)
        self._over = ended | cut
        return self._episodes.observe(), reward, ended, cut, info

    def action_masks(self) -> BoolArray:
        """Which branches may open, (num_envs, branches)."""
        return self._episodes.masks()

    @property
    def topology(self) -> BoolArray:
        """Which branches are closed, (num_envs, branches)."""
        return self._episodes.state.closed

    def render(self) -> Any:
        return (
            tuple(map(self._episodes.picture, range(self.num_envs))) if self.render_mode else None
        )

    # The learner's view of the episodes, which is not part of the public surface.

    @property
    def reduction(self) -> FeederReduction:
        return self._episodes.state

    def new_guide(self) -> ExchangeGuide:
        return ExchangeGuide(self.reduction, int(self.np_random.integers(2**31)))
