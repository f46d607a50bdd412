"""DC dispatch, line switching and bus splitting on transmission grids."""

from gridtopo.transmission.ac_check import AcCheck, check_ac
from gridtopo.transmission.dispatch import Dispatch, Dispatcher

__all__ = ["AcCheck", "Dispatch", "Dispatcher", "check_ac"]
