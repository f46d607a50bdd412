"""`python -m solve`: a plan for the user's own grid. The functions do the same from Python."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from solve.dnr import Plan, reconfigure
    from solve.mmg import Schedule, stabilise
    from solve.ots import SwitchingPlan, switch
    from solve.robust import RobustPlan, switch_robustly

__all__ = ["Plan", "Schedule", "SwitchingPlan", "reconfigure", "stabilise", "switch"]
__all__ += ["RobustPlan", "switch_robustly"]

_MODULES = {
    "dnr": ("Plan", "reconfigure"),
    "mmg": ("Schedule", "stabilise"),
    "ots": ("SwitchingPlan", "switch"),
    "robust": ("RobustPlan", "switch_robustly"),
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that --help answers at once.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"solve.{module}"), name)
    raise AttributeError(name)
