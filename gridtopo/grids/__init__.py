"""Grid types, and the files that hold them."""

from gridtopo.grids.feeder import Branches, Buses, Feeder
from gridtopo.grids.files import read_feeder, to_pandapower, write_feeder

__all__ = ["Branches", "Buses", "Feeder", "read_feeder", "to_pandapower", "write_feeder"]
