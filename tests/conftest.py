import os
import runpy
import sys
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from scipy.linalg import null_space

from gridtopo.dnr import score
from gridtopo.dnr.scenarios import NAMED_GENERATORS
from gridtopo.grids import Feeder, read_feeder

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """Public test grids that lie beside the checkout and are not ours to ship."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test grids are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def dnr33():
    return read_feeder("dnr33")


@pytest.fixture(scope="session")
def draw33(dnr33):
    return lambda count, seed=0: NAMED_GENERATORS["dnr33"].sample(dnr33, count, seed)


@pytest.fixture(scope="session")
def trees_of():
    """Every radial topology of a small feeder, by a determinant and none of our graph code."""

    @cache
    def enumerate_trees(feeder):
        graph = feeder.graph
        incidence = graph.incidence().toarray()[~graph.root]
        # Branches may open together exactly when their rows of a cycle basis are independent.
        cycles = null_space(incidence)
        choices = np.array(
            list(combinations(np.flatnonzero(feeder.branches.switchable), graph.n_loops))
        )
        choices = choices[np.abs(np.linalg.det(cycles[choices])) > 1e-9]
        closed = np.ones((len(choices), graph.n_branches), dtype=bool)
        closed[np.arange(len(choices))[:, None], choices] = False
        return closed

    return enumerate_trees


@pytest.fixture(scope="session")
def least_loss(trees_of):
    """The optimum by enumeration; inf where no tree is feasible."""

    def find(feeder, scenario):
        scores = score(feeder, scenario, trees_of(feeder))
        return np.where(scores.feasible, scores.loss_kw, np.inf).min()

    return find


@pytest.fixture(scope="session")
def changed():
    """A copy of a feeder with other bus or branch columns."""

    def change(feeder, **columns):
        of_buses = {key: value for key, value in columns.items() if hasattr(feeder.buses, key)}
        of_branches = {key: value for key, value in columns.items() if key not in of_buses}
        buses, branches = replace(feeder.buses, **of_buses), replace(feeder.branches, **of_branches)
        return Feeder(feeder.name, buses, branches)

    return change


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `python -m MODULE ...` in this process, in an empty folder: status, stdout, stderr."""
    monkeypatch.chdir(tmp_path)

    def run(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            runpy.run_module(module, run_name="__main__")
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def environment():
    """For a subprocess, which must find the checkout from any folder."""
    return os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parents[1])}
