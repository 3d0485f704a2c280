"""`Simulator` on every backend, against the envs themselves and exact solutions."""

import copy
import threading

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import assert_lower_variance, assert_mean, random_model, started, started_aec
from hypothesis import given, settings
from hypothesis import strategies as st
from operations import FewMachines, Reservoirs, Warehouse, order_up_to
from own_env import Shop
from strangers import Drift, Elimination, Masked, reset

from vr_agents import UCT, Agent, Heuristic, Model, Simulator, evaluate
from vr_envs import InputError, NotRunningError, PeekingWarning, clone, compile_env
from vr_envs.pig import solve

PIG, SPIEL = "VR/Pig-v0", "VR/OpenSpiel-v0"
pytestmark = pytest.mark.filterwarnings("ignore:These lines were compiled")


def first_legal(observation, mask):
    return int(np.argmax(mask))


ENVS = {
    "compiled": lambda: gym.make(PIG, turns=3),
    "compiled, in the second seat": lambda: gym.make(PIG, players=2, seat=1, goal=20),
    "compiled, against a function": lambda: gym.make(
        PIG, players=2, opponent=first_legal, max_episode_steps=9
    ),
    "compiled, with a time limit": lambda: gym.make(PIG, max_episode_steps=5),
    "compiled, wrapped": lambda: gym.wrappers.TransformReward(
        gym.make(PIG, turns=2), lambda reward: 2 * reward
    ),
    "position": lambda: gym.make(SPIEL, game="tic_tac_toe"),
    "python": Drift,
    "python, masked": lambda: Masked("info"),
    "python, with a time limit": lambda: gym.make("FrozenLake-v1", max_episode_steps=12),
    "translated": lambda: compile_env(Shop()),
}
AEC_ENVS = {
    "compiled": lambda: started_aec("VR/OmahaHiLo-v0", players=3),
    "position": lambda: started_aec(SPIEL, game="kuhn_poker"),
    "python": lambda: reset(pettingzoo.make("aec", "classic/tictactoe-v3")),
    "with elimination": lambda: reset(Elimination()),
}


def simulator_of(make, seed=0):
    env = make()
    return Simulator(env, *env.reset(seed=0), seed=seed, on_peeking="allow")


def last_legal(copies):
    masks = copies.action_masks
    return masks.shape[1] - 1 - masks[:, ::-1].argmax(axis=1)


def step_to_the_end(copies):
    total = 0
    while not copies.done.all():
        total = total + copies.step(last_legal(copies))
    return total


@pytest.mark.parametrize("name", ENVS)
def test_copies_play_as_the_env_does(name):
    make, real = ENVS[name], []
    for seed in range(300):
        env = make()
        observation, info = env.reset(seed=0)
        env, total, over = clone(env, seed), 0.0, False
        while not over:
            masker = getattr(env.unwrapped, "action_masks", None)
            _, reward, *ended, info = env.step(
                int(
                    np.flatnonzero(
                        info.get("action_mask", masker() if masker else np.ones(env.action_space.n))
                    )[-1]
                )
            )
            total, over = total + reward, any(ended)
        real.append(total)
    copies = simulator_of(make).copies(range(300))
    np.testing.assert_equal(each_first(copies.observations), observation)
    assert_mean(step_to_the_end(copies) - real, 0)
    assert (copies.movers == -1).all() and not copies.action_masks.any()
    assert not copies.step(np.full(300, 99)).any() and not copies.play_out().any()


def each_first(batch):
    return {key: rows[0] for key, rows in batch.items()} if isinstance(batch, dict) else batch[0]


@pytest.mark.parametrize("name", ENVS)
def test_a_scenario_and_a_seed_fix_the_chance(name):
    returns = simulator_of(ENVS[name]).copies([*range(40), *range(40)]).play_out()
    np.testing.assert_array_equal(returns[:40], returns[40:])
    np.testing.assert_array_equal(
        simulator_of(ENVS[name]).copies(range(39, -1, -1)).play_out(), returns[39::-1]
    )
    if name != "python, with a time limit":  # Random play seldom earns anything there.
        assert np.any(simulator_of(ENVS[name], 1).copies(range(40)).play_out() != returns[:40])


@pytest.mark.parametrize("name", [*ENVS, *(f"aec {name}" for name in AEC_ENVS)])
def test_copies_of_copies_keep_everything_and_go_on_apart(name):
    simulator = (
        simulator_of(ENVS[name]) if name in ENVS else Simulator(AEC_ENVS[name[4:]](), on_peeking="allow")
    )
    copies, rows = simulator.copies([0, 1, 2, ~3]), [3, 0, 0, 2]
    copies.play_out(horizon=1)
    twins, seen = copies[rows], copies.observations
    returns = twins.play_out()
    np.testing.assert_equal(copies.observations, seen)
    np.testing.assert_array_equal(copies.play_out()[rows], returns)
    assert copies[copies.done].done.all() and len(copies[1:3]) == 2 and len(copies[[]].play_out()) == 0


@pytest.mark.parametrize("name", ENVS)
def test_a_simulator_and_its_env_do_not_disturb_each_other(name):
    env, twin = ENVS[name](), ENVS[name]()
    simulator = Simulator(env, *env.reset(seed=0), on_peeking="allow")
    action, before = int(last_legal(simulator.copies([0]))[0]), simulator.copies(range(20)).play_out()
    twin.reset(seed=0)
    np.testing.assert_equal((later := env.step(action))[:4], twin.step(action)[:4])
    Simulator(env, later[0], later[4], on_peeking="allow").copies([0]).play_out()
    np.testing.assert_array_equal(simulator.copies(range(20)).play_out(), before)


@pytest.mark.parametrize("name", ENVS)
def test_a_policy_in_any_form_plays_as_stepping_does(name):
    class Last(Agent):
        def act(self, env, observation=None, info=None):
            masker = getattr(env.unwrapped, "action_masks", lambda: [1] * env.action_space.n)
            return int(np.flatnonzero(info.get("action_mask", masker()))[-1])

    def rule(observation, mask):
        return len(mask) - 1 - np.argmax(mask[::-1])

    simulator = simulator_of(ENVS[name])
    expected, at_random = step_to_the_end(simulator.copies(range(6))), simulator.copies(range(6)).play_out()
    for policy in (rule, lambda observation, mask, rng: rule(observation, mask), Last(0)):
        np.testing.assert_allclose(simulator.copies(range(6)).play_out(policy), expected)
    np.testing.assert_array_equal(simulator.copies(range(6)).play_out(), at_random)
    with pytest.raises(InputError, match=r"policy.*'nobody'"):
        simulator.copies([0]).play_out("nobody")


def test_pig_gives_the_exact_values():
    simulator, exact = (
        Simulator(started(PIG, position := {"turn": 8, "score": 30, "turn_total": 14})),
        solve(),
    )
    for action, value in enumerate(exact.action_values(**position)):
        copies = simulator.copies(np.arange(-20_000, 20_000))
        returns = copies.step(np.full(40_000, action)) + copies.play_out("optimal")
        assert_mean((returns[:20_000] + returns[:19_999:-1]) / 2, value - 30)
    for policy in (Heuristic("optimal"), Model.pretrained(PIG)):
        assert_mean(simulator.copies(range(4000)).play_out(policy), exact.value(**position) - 30)


@pytest.mark.parametrize("make, policy", [(lambda: gym.make(PIG), "hold-at-20"), (Drift, None)])
def test_shared_and_mirrored_chance_lower_variance_without_bias(make, policy):
    def returns(scenarios, action):
        copies = simulator.copies(scenarios)
        return copies.step(np.full(len(copies), action)) + copies.play_out(policy)

    simulator, own = simulator_of(make), np.arange(3000)
    first, apart = returns(own, 0), returns(own + 3000, 0)
    assert_lower_variance(first + (mirrored := returns(~own, 0)), first + apart)
    assert_lower_variance(first - (shared := returns(own, 1)), apart - shared)
    assert_mean(mirrored - apart, 0)


@pytest.mark.parametrize("name", AEC_ENVS)
def test_pettingzoo_has_a_column_for_each_player(name):
    env = AEC_ENVS[name]()
    copies = Simulator(env, on_peeking="allow").copies(range(50))
    assert (copies.movers == env.possible_agents.index(env.agent_selection)).all()
    seen = env.observe(env.agent_selection)
    np.testing.assert_equal(copies.observations[7], seen["observation"] if isinstance(seen, dict) else seen)
    twins = copies[:]
    returns = step_to_the_end(copies)
    assert returns.shape == (50, len(env.possible_agents)) and returns.any()
    np.testing.assert_allclose(returns.sum(axis=1), 3 * (name == "with elimination"), atol=1e-9)
    np.testing.assert_allclose(twins.play_out(lambda observation, mask: np.flatnonzero(mask)[-1]), returns)
    assert Simulator(env, on_peeking="allow").copies([0]).play_out(UCT(2, on_peeking="allow")).shape[0] == 1


def test_hidden_cards_are_dealt_again_and_peeking_is_told():
    copies = Simulator(started_aec(SPIEL, game="kuhn_poker")).copies(range(200))
    assert len(np.unique(copies.observations, axis=0)) == 1
    copies.step(np.zeros(200, int))
    assert len(np.unique(copies.observations, axis=0)) == 2

    class Secret(Drift):
        def reset(self, **given):
            found = super().reset(**given)
            self.prize = self.np_random.integers(2)
            return found

        def step(self, action):
            return 0, float(action == self.prize), True, False, {}

    with pytest.warns(PeekingWarning):
        Simulator(reset(Secret()))


def test_simultaneous_moves_are_made_one_after_another():
    env = pettingzoo.make("parallel", "classic/rps-v2", max_cycles=1)
    copies = Simulator(env, *env.reset(seed=0)).copies([0, 0, 0])
    assert not copies.step([0, 0, 0]).any()
    assert copies.step([0, 1, 2]).tolist() == [[0, 0], [-1, 1], [1, -1]] and copies.done.all()


@pytest.mark.parametrize(
    "make", [Warehouse, lambda: Warehouse(2), Reservoirs, lambda: gym.make("VR/FTVAFContinuous-v0")]
)
def test_actions_in_parts_give_the_envs_own_rewards(make):
    env = make()
    simulator, space = Simulator(env, *env.reset(seed=0)), env.action_space
    space.seed(0)
    action, copies = space.sample(), simulator.copies(range(400))
    assert copies.action_masks.shape == (400, np.sum(getattr(space, "nvec", 0)))
    real = [clone(env, seed).step(action)[1] for seed in range(400)]
    assert_mean(np.round(copies.step([action] * 400) - real, 5), 0)
    with pytest.raises(InputError, match="for copy 1, which is not in"):
        copies[:2].step([action, action + 1000])
    twins = copies[:3]
    np.testing.assert_allclose(twins[:].play_out(lambda observation: action, 1), twins.step([action] * 3))


def test_a_rule_has_the_value_that_evaluation_finds():
    env = Warehouse(3)
    starts = [Simulator(env, *env.reset(seed=seed), seed=seed) for seed in range(150)]
    simulated = [one.copies([0]).play_out(order_up_to)[0] for one in starts]
    assert_mean(simulated - evaluate(order_up_to, lambda: Warehouse(3), 150, progress=False).returns, 0)


def test_a_constraint_is_asked_before_any_copy_moves():
    copies = simulator_of(FewMachines).copies([0, 1])
    seen = copies.observations
    with pytest.raises(InputError, match="copy 1, which is not legal"):
        copies.step([np.zeros(12, int), np.ones(12, int)])
    np.testing.assert_equal(copies.observations, seen)
    assert (copies.play_out(random_model(reset(FewMachines()), listed=False, constrained=True), 3) <= 0).all()


@pytest.mark.parametrize("name", ["compiled", "position", "python, masked"])
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.integers(-3, 12) | st.floats() | st.none(), max_size=3), st.integers(-5, 5))
def test_only_legal_actions_and_indices_are_taken(name, actions, index):
    copies = simulator_of(ENVS[name]).copies([0, 1])
    masks, seen = copies.action_masks, copies.observations
    if len(actions) == 2 and all(
        one in np.flatnonzero(mask).tolist() for one, mask in zip(actions, masks, strict=True)
    ):
        assert copies.step(actions).shape == (2,)
    else:
        with pytest.raises(InputError, match="actions"):
            copies.step(actions)
        np.testing.assert_equal(copies.observations, seen)
    if not -2 <= index < 2:
        with pytest.raises(IndexError, match="indices"):
            copies[[0, index]]


def test_bad_input_is_named():
    simulator = Simulator(started(PIG))
    for scenarios in (3, [0.5], [[1]], ["a"], [2**63]):
        with pytest.raises(InputError, match="scenarios"):
            simulator.copies(scenarios)
    with pytest.raises(InputError, match="horizon"):
        simulator.copies([0]).play_out(horizon=-1)
    with pytest.raises(NotRunningError):
        Simulator(gym.make(PIG))
    with pytest.raises(InputError, match=r"pass Simulator\(env, observation"):
        _ = Simulator(reset(Drift())).copies([0]).observations


def test_a_cut_and_an_error_are_not_silent():
    class Endless(Drift):
        def step(self, action):
            assert self.turn < 1002
            self.turn += 1
            return 0, 1.0, False, False, {}

    copies = simulator_of(Endless).copies([0, 1])
    with pytest.warns(UserWarning, match="default horizon of 1,000"):
        assert copies.play_out().tolist() == [1000, 1000]
    with pytest.raises(AssertionError):
        copies.play_out(horizon=5)
    with pytest.raises(InputError, match="halfway"):
        copies.step([0, 0])


def test_threads_can_share_a_simulator():
    simulator, found = Simulator(started("VR/CantStop-v0")), {}
    expected = simulator.copies(range(3000)).play_out()

    def play(at):
        found[at] = simulator.copies(range(3000)).play_out()

    threads = [threading.Thread(target=play, args=(at,)) for at in range(3)]
    for start_or_join in (threading.Thread.start, threading.Thread.join):
        list(map(start_or_join, threads))
    np.testing.assert_array_equal(list(found.values()), [expected] * 3)


def test_an_agents_seeds_repeat_and_suit_numpy():
    one, other = Heuristic(seed=3), Heuristic(seed=3)
    seeds = [one.draw_seed() for _ in range(50)]
    assert seeds == [other.draw_seed() for _ in range(50)] and len(set(seeds)) == 50 and min(seeds) >= 0


class Invest(gym.Env):
    """Take 1 now, or 10 five steps later. It reuses its observation and its info."""

    observation_space, action_space = gym.spaces.Box(-9, 99, (2,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.due, self.seen = 0, np.zeros(40), np.zeros(2, np.float32)
        return self.seen, {"hint": 0}

    def step(self, action):
        self.due[self.time + 5] += 10 * action
        self.time += 1
        self.seen[0] = self.time
        return (
            self.seen,
            1 - action + self.due[self.time - 1],
            self.time == 30,
            False,
            {"hint": self.time % 2},
        )


@pytest.mark.parametrize("form", ["direct", "general", pytest.param("translated", marks=pytest.mark.slow)])
def test_a_policy_gets_the_time_limit_the_info_and_its_own_observation(form):
    env = gym.wrappers.TimeLimit(compile_env(Invest()) if form == "translated" else Invest(), 4)
    env = gym.wrappers.TransformReward(env, float) if form == "general" else env
    observation, info = env.reset(seed=0)
    simulator, info["hint"] = Simulator(env, observation, info), 1

    def spoiling(observation):
        observation -= 1
        return int(observation[1] < -4)

    assert simulator.copies([0, 1]).play_out(UCT(60, seed=0)).tolist() == [4, 4]
    assert simulator.copies([0, 1]).play_out(lambda observation, info: info["hint"]).tolist() == [2, 2]
    assert len(set(simulator.copies(range(8)).play_out(spoiling, 1))) == 1
    assert not simulator.copies([0]).observations.any()


def test_a_policy_cannot_disturb_the_copy_that_asks_it():
    simulator = simulator_of(Drift)
    with pytest.raises(InputError, match="Simulator of its own"):
        simulator.copies([0]).play_out(lambda observation: len(simulator.copies([1])))
    copies = simulator.copies([0])
    copy.copy(copies).play_out()
    assert not copies.done.any()


def test_tuples_come_and_go_as_gymnasium_batches_them():
    class Pairs(gym.Env):
        action_space = gym.spaces.Tuple([gym.spaces.Discrete(3)] * 2)
        observation_space = gym.spaces.Tuple([gym.spaces.Discrete(2), gym.spaces.Box(0, 1, (3,))])

        def reset(self, *, seed=None, options=None):
            return (1, np.zeros(3, np.float32)), {}

        def step(self, action):
            return self.reset()[0], 10.0 * action[0] + action[1], True, False, {}

    copies = simulator_of(Pairs).copies([0, 1])
    assert [part.shape for part in copies.observations] == [(2,), (2, 3)]
    assert copies[:].step((np.array([1, 2]), np.array([0, 0]))).tolist() == [10, 20]
    assert copies[:].step([(1, 2), (0, 0)]).tolist() == [12, 0]
    with pytest.raises(InputError, match="each of the 2 copies"):
        copies.step((np.ones(3, int), np.ones(3, int)))
