"""Gymnasium environments. Importing this package registers them."""

import gymnasium

from gridtopo.dnr.scenarios import NAMED_GENERATORS

for _name, _generator in (*NAMED_GENERATORS.items(), ("dnr", None)):
    gymnasium.register(
        f"{_name.upper()}-v0",
        entry_point="envs.dnr:ReconfigurationEnv",
        vector_entry_point="envs.dnr:ReconfigurationVectorEnv",
        kwargs={"grid": _name} if _generator else {},
    )

__all__: list[str] = []

for _name in ("mmg4", "mmg10", "mmg"):
    gymnasium.register(
        f"{_name.upper()}-v0",
        entry_point="envs.mmg:MicrogridEnv",
        vector_entry_point="envs.mmg:MicrogridVectorEnv",
        kwargs={} if _name == "mmg" else {"grid": _name},
    )
