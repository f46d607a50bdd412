"""A learner's whole state as arrays and plain values, taken and restored between updates."""

import copy
from typing import Any

import numpy as np
import torch


class Resumable:
    """Subclasses list in `_STATE` every attribute that an update changes."""

    _STATE: tuple[str, ...]

    def state_dict(self) -> dict[str, Any]:
        """As in torch, it shares memory with the learner, and holds until the next update."""
        return {name: _taken(getattr(self, name)) for name in self._STATE}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Tensors go to this learner's device, wherever they were saved."""
        for name in self._STATE:
            held, saved = getattr(self, name), copy.deepcopy(state[name])
            if isinstance(held, np.random.Generator):
                held.bit_generator.state = saved
            elif hasattr(held, "load_state_dict"):
                held.load_state_dict(saved)
            elif isinstance(held, np.ndarray):
                setattr(self, name, saved.cpu().numpy())
            else:
                setattr(self, name, saved.to(held.device) if torch.is_tensor(held) else saved)


def _taken(held: Any) -> Any:
    if isinstance(held, np.random.Generator):
        return held.bit_generator.state
    if hasattr(held, "state_dict"):
        return held.state_dict()
    return torch.from_numpy(held) if isinstance(held, np.ndarray) else held
