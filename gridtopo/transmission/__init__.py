"""DC dispatch, line switching and bus splitting on transmission grids."""

from gridtopo.transmission.ac_check import AcCheck, check_ac
from gridtopo.transmission.dispatch import Dispatch, Dispatcher
from gridtopo.transmission.scenarios import LoadGenerator
from gridtopo.transmission.scoring import Score, Scorer
from gridtopo.transmission.switchgear import Rules, Switchgear

__all__ = [
    "AcCheck",
    "Dispatch",
    "Dispatcher",
    "LoadGenerator",
    "Rules",
    "Score",
    "Scorer",
    "Switchgear",
    "check_ac",
]
