"""Transmission switching and bus splitting."""

from envs.ots.switching import SwitchingEnv, SwitchingVectorEnv

__all__ = ["SwitchingEnv", "SwitchingVectorEnv"]
