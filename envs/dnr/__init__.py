"""Distribution reconfiguration."""

from envs.dnr.single import ReconfigurationEnv
from envs.dnr.vector import ReconfigurationVectorEnv

__all__ = ["ReconfigurationEnv", "ReconfigurationVectorEnv"]
