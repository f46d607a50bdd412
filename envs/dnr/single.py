"""One episode at a time."""

from typing import Any

import gymnasium
import numpy as np

from envs.dnr.episodes import Episodes, Observation
from gridtopo.arrays import BoolArray
from gridtopo.dnr.scenarios import ScenarioGenerator
from gridtopo.errors import InputError

RENDERING: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 2}


def checked_render_mode(mode: str | None) -> str | None:
    if mode not in (None, *RENDERING["render_modes"]):
        raise InputError(f"render_mode={mode!r} is not offered; use 'rgb_array' or None.")
    return mode


class ReconfigurationEnv(gymnasium.Env):
    """Open branches of an all-closed feeder, one by one, until it is radial.

    Observation: `bus` (buses, 4), `branch` (branches, 6) and `action_mask` (branches,).
    Action: the branch to open. An illegal one changes nothing and is rewarded -0.1.
    Reward: minus the loss added, as a share of the all-closed loss. The last step includes the
        PV dispatch, and -1 if the tree breaks a limit.
    End: terminated on a tree; truncated after as many illegal actions as there are branches.
    """

    metadata = RENDERING

    def __init__(
        self,
        grid: Any = None,
        generator: ScenarioGenerator | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self._episodes = Episodes(grid, generator)
        self.feeder = self._episodes.feeder
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.action_space

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Observation, dict]:
        super().reset(seed=seed)
        self._episodes.start(1, self.np_random, options)
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict]:
        reward, ended, cut, batched = self._episodes.step(np.array(action, np.int64).reshape(1))
        info = {key: values.item() for key, values in batched.items()}
        return self._observe(), reward.item(), ended.item(), cut.item(), info

    def action_masks(self) -> BoolArray:
        """Which branches may open, (branches,)."""
        return self._episodes.masks()[0]

    @property
    def topology(self) -> BoolArray:
        """Which branches are closed, (branches,)."""
        return self._episodes.state.closed[0]

    def render(self) -> Any:
        return self._episodes.picture(0) if self.render_mode else None

    def _observe(self) -> Observation:
        return {key: values[0] for key, values in self._episodes.observe().items()}
