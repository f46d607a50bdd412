"""Controlled islanding: which machines swing together, and where to separate them."""

from gridtopo.islanding.transient import Fault

__all__ = ["Fault"]
