"""N-1 security: one dispatch that also keeps the emergency ratings after any one line is lost."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.grids.transmission import TransmissionGrid
from gridtopo.transmission.dispatch import TOLERANCE_MW, Dispatch, Dispatcher
from gridtopo.transmission.factors import sensitivities


def on_loops(grid: TransmissionGrid) -> BoolArray:
    """The closed lines whose loss cuts nothing off, (lines,)."""
    looped = np.zeros(len(grid.lines.ids), dtype=bool)
    for mesh in grid.graph.meshes(grid.lines.closed):
        looped[mesh] = True
    return looped


def emergency_mw(grid: TransmissionGrid) -> FloatArray:
    return np.maximum(grid.lines.emergency_mva, grid.lines.rating_mva)


def secure_dispatch(grid: TransmissionGrid) -> Dispatch:
    """The cheapest dispatch that survives the loss of each line on a loop.

    Its `overload_mw` is the worst of each line, with or without an outage.
    """
    outages, limit = np.flatnonzero(on_loops(grid)), emergency_mw(grid)
    shifted = sensitivities(grid)[0]
    share = -shifted[outages] / shifted[outages, outages][:, None]  # of the lost flow, per line
    dispatcher, watched = Dispatcher(grid), np.zeros(share.shape, dtype=bool)
    while True:
        found = dispatcher.solve()
        beyond = np.abs(found.flow_mw + share * found.flow_mw[outages, None]) - limit
        fresh = np.where(watched, 0, beyond)
        lines = np.flatnonzero(fresh.max(axis=0, initial=0) > TOLERANCE_MW / 100)
        if not len(lines):
            return replace(
                found, overload_mw=np.maximum(found.overload_mw, beyond.max(0, initial=0))
            )
        worst, rows = fresh[:, lines].argmax(axis=0), np.tile(np.arange(len(lines)), 2)
        watched[worst, lines] = True
        weights = np.concatenate([np.ones(len(lines)), share[worst, lines]])
        places = rows, np.concatenate([lines, outages[worst]])
        dispatcher.limit_flows(
            sparse.csr_array((weights, places), (len(lines), len(limit))), limit[lines]
        )
