"""`python -m solve`: a plan for the user's own grid. `reconfigure` does the same from Python."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from solve.dnr import Plan, reconfigure
    from solve.mmg import Schedule, stabilise

__all__ = ["Plan", "Schedule", "reconfigure", "stabilise"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that --help answers at once.
    if name in ("Schedule", "stabilise"):
        from solve import mmg

        return getattr(mmg, name)
    if name in __all__:
        from solve import dnr

        return getattr(dnr, name)
    raise AttributeError(name)
