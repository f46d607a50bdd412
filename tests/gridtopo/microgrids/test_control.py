import numpy as np

from gridtopo.microgrids import FaultGenerator, Faults, Plant, Timing, read_system
from gridtopo.microgrids.control import follow, listed_switchings
from gridtopo.microgrids.lookahead import lookahead
from gridtopo.microgrids.scoring import score
from tests.droop_reference import plant_of


def test_a_restless_rule_is_held_to_the_dwell_time():
    plant = Plant(read_system("mmg4"), Timing(dwell=0.3, horizon=1.0))
    states = plant.after(Faults.one(1, 0.2, 10))
    (schedule,) = follow(plant, lambda _, active: (active + 1) % 4, states)
    assert listed_switchings(plant, schedule) == [
        {"time": 0.0, "open": ["1-2"]},
        {"time": 0.3, "open": ["1-3"]},
        {"time": 0.6, "open": ["1-4"]},
        {"time": 0.9, "open": []},
    ]


def test_a_schedule_must_settle_after_its_last_switching():
    plant = plant_of("mmg10")
    schedules = np.zeros((3, 200), np.int64)
    schedules[1, 100:], schedules[2, 199:] = 1, 1
    scores = score(plant, plant.equilibria[[0, 0, 0]], schedules)
    assert scores.stable.tolist() == [True, True, False]
    assert scores.switchings.tolist() == [0, 1, 1]
    assert scores.seconds[0] < 1 and 10 < scores.seconds[1] < 20


def test_settling_by_luck_is_not_stable():
    plant = plant_of("mmg10")
    states = plant.after(Faults(np.full(100, 3), np.linspace(0.25, 0.35, 100), np.full(100, 12.0)))
    scores = score(plant, states, np.zeros((100, 200), np.int64))
    late = scores.seconds > 15
    assert late.any() and not scores.stable[late].any()


def test_the_race_between_topologies_finds_what_separate_runs_find():
    plant = plant_of("mmg10")
    states = plant.after(
        FaultGenerator((0.15, 0.3), (8, 14)).draw(10, 150, np.random.default_rng(2))
    )
    took = np.array([plant.hold(states, topology, 200)[1] for topology in range(4)])
    cost = np.where(took < 0, np.inf, took + np.array([[0], [20], [20], [20]]))
    expected = np.where(cost.min(axis=0) < np.inf, cost.argmin(axis=0), -1)
    assert {-1, 0, 2} <= set(expected)
    assert (plant.best_to_hold(states, 200) == expected).all()


def test_the_lookahead_switches_at_the_first_instant_that_is_stable():
    plant = Plant(read_system("mmg10"), Timing(horizon=10.0))
    states = plant.after(Faults(np.full(8, 3), np.linspace(0.05, 0.3, 8), np.full(8, 11.0)))
    found = lookahead(plant, states)
    stable, late = score(plant, states, found).stable, 0
    for state, schedule, saved in zip(states, found, stable, strict=True):
        instants = np.arange(40).repeat(3)
        every = (np.arange(100) >= instants[:, None]) * np.tile([[1], [2], [3]], (40, 1))
        if schedule.any() or not saved:
            good = instants[score(plant, state[None].repeat(120, 0), every).stable]
            assert saved == bool(len(good))
            assert not saved or (schedule > 0).argmax() == good.min()
            late += saved and good.min() > 0
    assert late
