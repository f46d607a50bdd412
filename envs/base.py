"""The single and the batched environment around any problem's episodes."""

from typing import Any, Protocol

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from gridtopo.arrays import BoolArray, FloatArray, IntArray
from gridtopo.errors import InputError

ILLEGAL_PENALTY = 0.1
LIMIT = 1e3  # observations are clipped to this size
RENDERING: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 2}

Observation = dict[str, np.ndarray]


class Dynamics(Protocol):
    """A batch of episodes."""

    observation_space: spaces.Dict
    action_space: spaces.Discrete
    ends: IntArray  # (branches, 2)

    def start(self, count: int, rng: np.random.Generator, options: dict | None) -> None: ...
    def restart(self, rows: IntArray, rng: np.random.Generator) -> None: ...
    def step(self, actions: IntArray) -> tuple[FloatArray, BoolArray, BoolArray, dict]: ...
    def observe(self) -> Observation: ...
    def observation_of(self, state: Any) -> Observation: ...
    def masks(self) -> BoolArray: ...
    def picture(self, row: int) -> np.ndarray: ...


def checked_render_mode(mode: str | None) -> str | None:
    if mode not in (None, *RENDERING["render_modes"]):
        raise InputError(f"render_mode={mode!r} is not offered; use 'rgb_array' or None.")
    return mode


class SingleEnv(gymnasium.Env):
    metadata = RENDERING

    def __init__(self, dynamics: Dynamics, render_mode: str | None) -> None:
        self._dynamics, self.render_mode = dynamics, checked_render_mode(render_mode)
        self.observation_space = dynamics.observation_space
        self.action_space = dynamics.action_space

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Observation, dict]:
        super().reset(seed=seed)
        self._dynamics.start(1, self.np_random, options)
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict]:
        reward, ended, cut, batched = self._dynamics.step(np.array(action, np.int64).reshape(1))
        info = {key: values.item() for key, values in batched.items()}
        return self._observe(), reward.item(), ended.item(), cut.item(), info

    def action_masks(self) -> BoolArray:
        """Which actions are legal, (actions,)."""
        return self._dynamics.masks()[0]

    def render(self) -> Any:
        return self._dynamics.picture(0) if self.render_mode else None

    def _observe(self) -> Observation:
        return {key: values[0] for key, values in self._dynamics.observe().items()}


class BatchedEnv(VectorEnv):
    """An ended episode restarts on the next step."""

    metadata = RENDERING | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    restarts = True  # the learner turns this off, to let short episodes wait for long ones

    def __init__(self, dynamics: Dynamics, num_envs: int, render_mode: str | None) -> None:
        self.num_envs, self.render_mode = num_envs, checked_render_mode(render_mode)
        self._dynamics = dynamics
        self.single_observation_space = dynamics.observation_space
        self.single_action_space = dynamics.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict | None = None
    ) -> tuple[Observation, dict]:
        super().reset(seed=seed)
        self._dynamics.start(self.num_envs, self.np_random, options)
        self._over = np.zeros(self.num_envs, dtype=bool)
        return self._dynamics.observe(), {}

    def step(self, actions: Any) -> tuple[Observation, FloatArray, BoolArray, BoolArray, dict]:
        actions = np.array(actions, np.int64)
        if actions.shape != (self.num_envs,):
            raise InputError(f"step needs {self.num_envs} actions; got shape {actions.shape}.")
        stepped = ~self._over
        if stepped.any():
            reward, ended, cut, info = self._dynamics.step(actions)
            info |= {f"_{key}": stepped.copy() for key in info}
            reward, ended, cut = reward * stepped, ended & stepped, cut & stepped
        else:
            reward, ended, cut, info = np.zeros(self.num_envs), stepped.copy(), stepped.copy(), {}
        if self.restarts and not stepped.all():
            self._dynamics.restart(np.flatnonzero(self._over), self.np_random)
            self._over[:] = False
        self._over |= ended | cut
        return self._dynamics.observe(), reward, ended, cut, info

    def action_masks(self) -> BoolArray:
        """Which actions are legal, (num_envs, actions)."""
        return self._dynamics.masks()

    def render(self) -> Any:
        rows = range(self.num_envs)
        return tuple(map(self._dynamics.picture, rows)) if self.render_mode else None
