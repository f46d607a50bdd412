"""`python -m solve`: a plan for the user's own grid. The functions do the same from Python."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from solve.dnr import Plan, reconfigure
    from solve.ots import SwitchingPlan, switch

__all__ = ["Plan", "SwitchingPlan", "reconfigure", "switch"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that --help answers at once.
    if name in __all__:
        module = "dnr" if name in ("Plan", "reconfigure") else "ots"
        return getattr(import_module(f"solve.{module}"), name)
    raise AttributeError(name)
