"""Distribution reconfiguration."""

from gridtopo.dnr.scenario_table import read_scenarios
from gridtopo.dnr.scenarios import ScenarioGenerator, Scenarios
from gridtopo.dnr.scoring import Scores, broken_limits, score

__all__ = ["ScenarioGenerator", "Scenarios", "Scores", "broken_limits", "read_scenarios", "score"]
