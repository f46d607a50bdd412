"""Torch networks."""

__all__: list[str] = []
