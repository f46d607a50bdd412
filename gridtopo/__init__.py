"""Power-system core: grids, physics, heuristics and exact models."""

from gridtopo.errors import InputError

__all__ = ["InputError"]
