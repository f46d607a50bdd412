"""A heuristic of one's own in the benchmark. From a clone:

python -m evaluate env=dnr33 instances=50 "methods=[learned,examples/own_heuristic.py:first_swap]"
"""

import numpy as np

from gridtopo.dnr import Scenarios, score
from gridtopo.grids import Feeder


def first_swap(feeder: Feeder, scenario: Scenarios) -> np.ndarray:
    """Close each tie in turn, and open whichever branch then gives the best tree."""
    closed = feeder.branches.closed.copy()
    for tie in np.flatnonzero(~closed):
        closed[tie] = True
        candidates = closed & ~np.eye(len(closed), dtype=bool)
        scores = score(feeder, scenario, candidates)  # what is no tree has infinite excess
        closed = candidates[np.lexsort((scores.loss_kw, scores.excess))[0]]
    return closed


if __name__ == "__main__":
    import subprocess
    import sys

    methods = f"methods=[learned,reduction,'{__file__}:first_swap']"
    subprocess.run([sys.executable, "-m", "evaluate", "instances=50", methods], check=True)
