import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from stable_baselines3.common.vec_env import SubprocVecEnv

from gridtopo.errors import InputError
from gridtopo.microgrids import Timing
from gridtopo.microgrids.features import SWITCHING_COST
from tests.droop_reference import THREE, solved, vector_field

FAULT = {"fault": "2", "clear": 0.2}


def make(name="MMG10", **options):
    return gymnasium.make(f"envs:{name}-v0", **options).unwrapped


@pytest.mark.parametrize(
    ("name", "options"), [("MMG4", {}), ("MMG10", {}), ("MMG", {"grid": THREE})]
)
def test_the_checkers_pass(name, options):
    check_env(make(name, **options), skip_render_check=True)
    check_for_sb3(make(name, **options))


def test_an_episode_follows_the_equations_and_the_dwell_time():
    env = make()
    env.reset(options=FAULT)
    start = env.state
    observation, _, _, _, info = env.step(2)
    assert info == {"illegal": False, "switched": True}
    assert observation["action_mask"].tolist() == env.action_masks().tolist() == [0, 0, 1, 0]
    assert env.step(1)[4]["illegal"] and env.step(7)[4]["illegal"]
    assert env.action_masks().all()
    expected = solved(vector_field(env.plant.system, ["5-6"]), start, 0.3)
    np.testing.assert_allclose(env.state, expected, atol=1e-6)


def test_the_saved_fault_terminates_and_earns_more_than_the_truncated_one():
    env, ends = make(timing=Timing(horizon=10.0)), {}
    for action in (0, 2):
        env.reset(options=FAULT)
        total, settled, cut = 0.0, False, False
        while not (settled or cut):
            _, reward, settled, cut, _ = env.step(action)
            total += reward
        ends[settled, cut] = total
    assert -10 < ends[False, True] < ends[True, False] - 3


def test_at_rest_only_a_switching_costs():
    env = make("MMG4")
    env.reset(options={"fault": "1", "clear": 0})
    assert env.step(0)[1] == pytest.approx(0, abs=1e-9)
    env.reset(options={"fault": "1", "clear": 0})
    assert env.step(3)[1] == pytest.approx(-SWITCHING_COST, abs=1e-3)


def test_a_pickled_copy_goes_on_alike_and_renders():
    env = make(render_mode="rgb_array")
    env.reset(seed=3)
    before = env.render()
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal(copy.step(1), env.step(1))
    assert before.shape == (480, 640, 3) and (before != env.render()).any()
    np.testing.assert_equal(copy.reset(), env.reset())


def test_the_batched_environment_equals_single_ones_and_restarts():
    timing = Timing(horizon=0.5)
    batch, single = gymnasium.make_vec("envs:MMG10-v0", 3, timing=timing), make(timing=timing)
    actions = np.random.default_rng(0).integers(4, size=(5, 3))
    batch.reset(seed=0, options=FAULT)
    steps = [batch.step(row) for row in actions]
    for row in range(3):
        single.reset(options=FAULT)
        for action, (observations, *outcomes, _) in zip(actions[:, row], steps, strict=True):
            observation, *outcome, _ = single.step(action)
            np.testing.assert_equal(observation, {k: v[row] for k, v in observations.items()})
            assert outcome == [values[row] for values in outcomes]
    observations, rewards, *_ = batch.step(actions[0])
    assert not rewards.any() and not observations["clock"].any()
    assert observations in batch.observation_space


def test_it_runs_in_subprocesses():
    envs, single = SubprocVecEnv([make] * 2, start_method="fork"), make()
    envs.seed(4)
    envs.reset()
    single.reset(seed=5)
    rewards = envs.step(np.array([0, 1]))[1]
    envs.close()
    assert rewards[1] == pytest.approx(single.step(1)[1])


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="needs a system"):
        make("MMG")
    with pytest.raises(InputError, match="microgrid '11' is unknown"):
        make().reset(options={"fault": "11", "clear": 0.1})
    with pytest.raises(InputError, match="give fault and clear"):
        make().reset(options={"fault": "1"})
