"""Limits that a topology breaks, in the user's own terms."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["v_min", "v_max", "rating", "p_min", "p_max", "q_min", "q_max", "topology", "ac"]

_WORDING: dict[Kind, str] = {
    "v_min": "bus {element}: voltage {value:.{digits}f} p.u. is below v_min {limit:.{digits}f}",
    "v_max": "bus {element}: voltage {value:.{digits}f} p.u. is above v_max {limit:.{digits}f}",
    "rating": "branch {element}: loading {value:.1%} is above its rating",
    "p_min": "substation {element}: {value:.1f} kW is below its limit of {limit:.1f}",
    "p_max": "substation {element}: {value:.1f} kW is above its limit of {limit:.1f}",
    "q_min": "substation {element}: {value:.1f} kvar is below its limit of {limit:.1f}",
    "q_max": "substation {element}: {value:.1f} kvar is above its limit of {limit:.1f}",
    "topology": "the topology is illegal: {element}",
    "ac": "the AC power flow does not converge",
}


@dataclass(frozen=True)
class Violation:
    """One broken limit. For `rating`, `value` is the share of the rating and `limit` is 1."""

    kind: Kind
    element: str = ""
    value: float = 0.0
    limit: float = 0.0

    def __str__(self) -> str:
        # A voltage may miss its limit by less than four decimals show.
        digits = 4 if abs(self.value - self.limit) >= 1e-4 else 7
        return _WORDING[self.kind].format(digits=digits, **vars(self))
