"""From weights to a policy."""

import re
from typing import TYPE_CHECKING

import numpy as np

from agents.checkpoint import Checkpoint
from agents.inference import CompiledGGNN, weight_shapes
from gridtopo.errors import InputError
from gridtopo.reduction.architecture import Architecture
from gridtopo.reduction.interface import Policy

if TYPE_CHECKING:
    import torch


def choose_device(name: str) -> "torch.device":
    import torch

    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|mps|cuda(:\d{1,3})?", name):
        raise InputError(f"device={name} is unknown; use auto, cpu, cuda, cuda:N or mps.")
    kind, _, index = name.partition(":")
    present = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": torch.mps.device_count()}
    if int(index or 0) >= present[kind]:
        raise InputError(f"device={name}: torch finds no such GPU on this machine; use device=cpu.")
    return torch.device(name)


def policy_from(
    architecture: Architecture, weights: dict[str, np.ndarray], device: str = "cpu"
) -> Policy:
    """Raises ValueError if the weights do not fit the architecture."""
    if architecture.kind == "ggnn":
        if weight_shapes(architecture) != {name: array.shape for name, array in weights.items()}:
            raise ValueError("the weights do not fit the architecture")
        if device == "cpu":
            return CompiledGGNN(architecture, weights)
    from agents.networks import TorchPolicy

    return TorchPolicy(architecture, weights, choose_device(device))


def policy_of(checkpoint: Checkpoint, device: str = "cpu") -> Policy:
    try:
        return policy_from(checkpoint.card.architecture, checkpoint.weights, device)
    except InputError:
        raise
    except ValueError as error:
        raise checkpoint.damaged(str(error)) from None
