"""Three-stage switching under renewable and outage uncertainty."""

from gridtopo.transmission.robust.problem import RobustRules
from gridtopo.transmission.robust.reading import read_problem

__all__ = ["RobustRules", "read_problem"]
