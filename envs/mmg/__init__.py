"""Multi-microgrid switching."""

from envs.mmg.switching import MicrogridEnv, MicrogridVectorEnv

__all__ = ["MicrogridEnv", "MicrogridVectorEnv"]
