from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtopo.errors import InputError
from gridtopo.microgrids import FaultGenerator, Faults, Plant, Timing, read_system
from gridtopo.microgrids.equilibria import as_states, coordinates, jacobian
from tests.droop_reference import THREE, plant_of, solved, vector_field


@pytest.mark.parametrize(("name", "growth"), [("mmg4", -0.430), ("mmg10", -0.630)])
def test_the_closed_topology_decays_at_the_known_rate(name, growth):
    assert plant_of(name).eigenvalues[0].real.max() == pytest.approx(growth, abs=5e-4)


def test_the_four_microgrids_as_printed_are_refused_as_unstable():
    system = read_system("mmg4")
    lines = replace(system.lines, r_pu=system.lines.x_pu, x_pu=system.lines.r_pu)
    with pytest.raises(InputError, match=r"all closed.* unstable equilibrium .*\+1\.047"):
        Plant(replace(system, lines=lines))


def test_set_points_that_no_line_can_carry_are_refused():
    system = read_system(THREE)
    grids = replace(system.microgrids, p_set_pu=np.array([40.0, -20, -20]))
    with pytest.raises(InputError, match=r"no equilibrium|unstable equilibrium"):
        Plant(replace(system, microgrids=grids))


@pytest.mark.parametrize("name", ["mmg4", "mmg10", THREE])
def test_equilibria_are_at_rest_and_jacobians_match_differences(name):
    plant = plant_of(name)
    for closed, state in zip(plant.closed, plant.equilibria, strict=True):
        field = vector_field(plant.system, plant.system.open_lines(closed))
        assert np.abs(field(0, state.ravel())).max() < 1e-10
        moved = state + as_states(np.linspace(-0.1, 0.1, state.size - 1))
        steps = 1e-6 * np.eye(state.size)[1:]
        slopes = [field(0, moved.ravel() + h) - field(0, moved.ravel() - h) for h in steps]
        found = jacobian(plant.system, closed, moved)
        np.testing.assert_allclose(found, np.array(slopes).T[1:] / 2e-6, atol=1e-6)


@settings(max_examples=15)
@given(st.sampled_from(["mmg4", "mmg10", THREE]), st.integers(0, 2**32))
def test_faults_and_what_follows_agree_with_solve_ivp(name, seed):
    plant, rng = plant_of(name), np.random.default_rng(seed)
    system, topology = plant.system, int(rng.integers(len(plant)))
    faults = FaultGenerator().draw(system.size, 1, rng)
    field = vector_field(system, (), faults.microgrid[0], faults.admittance_pu[0])
    cleared = solved(field, plant.equilibria[0], faults.seconds[0])
    np.testing.assert_allclose(plant.after(faults)[0], cleared, atol=1e-8)
    np.testing.assert_allclose(plant.after(faults, coarse=True)[0], cleared, atol=1e-5)
    later = solved(vector_field(system, system.open_lines(plant.closed[topology])), cleared, 0.75)
    np.testing.assert_allclose(plant.advance(cleared[None], topology, 0.75)[0], later, atol=5e-5)
    np.testing.assert_allclose(
        plant.advance(cleared[None], topology, 0.75, 12)[0], later, atol=1e-7
    )


def test_a_trajectory_does_not_depend_on_its_batch():
    plant = plant_of("mmg10")
    faults = FaultGenerator().draw(10, 21, np.random.default_rng(1))
    topology = np.arange(21) % 4
    together = plant.hold(plant.after(faults), topology, 60)
    for row in (0, 9, 20):
        alone = plant.hold(plant.after(faults[[row]]), topology[row], 60)
        assert (alone[0][0] == together[0][row]).all()
        assert alone[1][0] == together[1][row]


def test_settling_counts_whole_turns_as_nothing_and_needs_the_active_equilibrium():
    plant = plant_of("mmg10")
    turned = plant.equilibria[:1].copy()
    turned[0, 0, 3:] += 4 * np.pi
    assert plant.hold(turned, 0, 1)[1] == 1
    assert plant.hold(turned, 1, 5)[1] == -1
    assert coordinates(turned).shape == (1, 29)


def test_opening_5_6_saves_the_fault_at_microgrid_2():
    plant = plant_of("mmg10")
    states = plant.after(Faults(np.ones(3, int), np.array([0.198, 0.2, 0.202]), np.full(3, 10.0)))
    # Left alone it slips chaotically, and only luck settles it late.
    assert (plant.hold(states, 0, 100)[1] == -1).all()
    assert (plant.hold(states, plant.labels.index("5-6 open"), 100)[1] > 0).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Timing(period=0),
        lambda: Timing(dwell=0.25),
        lambda: Timing(horizon=np.nan),
        lambda: Faults.one(0, -0.1, 10),
        lambda: Faults.one(0, 0.1, np.inf),
        lambda: FaultGenerator(seconds=(0.3, 0.1)),
    ],
)
def test_impossible_times_and_faults_are_refused(make):
    with pytest.raises(InputError):
        make()
