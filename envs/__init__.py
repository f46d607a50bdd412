"""Gymnasium environments. Importing this package registers them."""

from dataclasses import asdict

import gymnasium

from gridtopo.dnr.scenarios import NAMED_GENERATORS
from gridtopo.transmission.scenarios import NAMED_PROBLEMS

for _name, _generator in (*NAMED_GENERATORS.items(), ("dnr", None)):
    gymnasium.register(
        f"{_name.upper()}-v0",
        entry_point="envs.dnr:ReconfigurationEnv",
        vector_entry_point="envs.dnr:ReconfigurationVectorEnv",
        kwargs={"grid": _name} if _generator else {},
    )

_SWITCHING: dict[str, dict[str, object]] = {"OTS": {}, "BusSplit": {"max_open": 1, "max_splits": 2}}
for _id in ("OTS30", "OTS118", "BusSplit14"):
    _rules, _loads = NAMED_PROBLEMS[_id.lower()]
    _SWITCHING[_id] = {"grid": _id.lower(), "generator": _loads, **asdict(_rules)}
for _id, _options in _SWITCHING.items():
    gymnasium.register(
        f"{_id}-v0",
        entry_point="envs.ots:SwitchingEnv",
        vector_entry_point="envs.ots:SwitchingVectorEnv",
        kwargs=_options,
    )

__all__: list[str] = []

for _name in ("mmg4", "mmg10", "mmg"):
    gymnasium.register(
        f"{_name.upper()}-v0",
        entry_point="envs.mmg:MicrogridEnv",
        vector_entry_point="envs.mmg:MicrogridVectorEnv",
        kwargs={} if _name == "mmg" else {"grid": _name},
    )
