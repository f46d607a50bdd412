"""Grid types, and the files that hold them."""

from gridtopo.grids.feeder import Branches, Buses, Feeder
from gridtopo.grids.files import read_feeder, to_pandapower, write_feeder
from gridtopo.grids.transmission import Costs, Generators, Lines, Nodes, TransmissionGrid
from gridtopo.grids.transmission_files import read_transmission

__all__ = [
    "Branches",
    "Buses",
    "Costs",
    "Feeder",
    "Generators",
    "Lines",
    "Nodes",
    "TransmissionGrid",
    "read_feeder",
    "read_transmission",
    "to_pandapower",
    "write_feeder",
]
