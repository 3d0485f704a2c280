"""`record` plays what `evaluate` plays, and a recording comes back whole."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from vr_agents import UCB1, UCT, Recording, evaluate, record
from vr_envs import InputError


class Days(gym.Env):
    """Each episode is the next day of a data set. It scales its action in place."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Dict(order=spaces.Box(0, 1, (1,), float))
    day = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.shown = self.day + 1, np.zeros(1, np.float32)
        return self.shown, {}

    def step(self, action):
        action["order"] *= 10
        self.shown += 1
        return self.shown, self.day + action["order"][0], self.shown[0] == 3, False, {}


class Adapting:
    """It keeps one array, and remembers from one episode to the next."""

    def __init__(self):
        self.action = {"order": np.zeros(1)}

    def act(self, env):
        return self.action

    def observe(self, action, reward):
        action["order"] += (1 - action["order"]) / 8


class Contrary(UCT):
    def act(self, env, observation=None, info=None):
        return 1 - super().act(env, observation, info) if env.unwrapped.position["turn_total"] > 9 else 0


def returns_of(tape):
    return np.add.reduceat(tape.rewards, [0, *np.flatnonzero(tape.terminations | tape.truncations)[:-1] + 1])


@pytest.mark.parametrize(
    "agent, env, settings",
    [
        (Adapting(), Days, {}),
        (Contrary(4), "VR/Pig-v0", {"turns": 2}),
        (UCB1(), "VR/Bandit-v0", {"steps": 30}),
    ],
)
def test_it_plays_evaluates_episodes(agent, env, settings):
    tape, result = (call(agent, env, 70, env_kwargs=settings) for call in (record, evaluate))
    np.testing.assert_allclose(returns_of(tape), result.returns)


def test_it_keeps_arrays_as_they_were_when_played():
    tape = record(Adapting(), Days, 1)
    np.testing.assert_allclose(tape.actions["order"][:, 0], 1 - (7 / 8) ** np.arange(3))
    assert tape.observations[:, 0].tolist() == [0, 1, 2]


class Showing(gym.Env):
    action_space = spaces.Dict({"buy/sell": spaces.Discrete(2)})

    def __init__(self, space):
        self.observation_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, self.np_random.random() < 0.4, False, {}


KEYS = [
    "cost",
    "cost/day",
    "#0",
    "",
    ".",
    "a.npy",
    "a",
    "größe",
    "literal:1",
    "back\\slash",
    1,
    "1",
    (2, "b"),
]
SPACES = {
    "odd keys": spaces.Dict([(key, spaces.Discrete(100)) for key in KEYS]),
    "nested": spaces.Dict(
        {"a": spaces.Dict(b=spaces.Discrete(99)), "a/b": spaces.Tuple([spaces.MultiBinary(9)])}
    ),
    "image": spaces.Box(0, 255, (40, 40, 3), np.uint8),
    "text": spaces.Tuple([spaces.Text(9, charset="aé ="), spaces.Discrete(3)]),
}


@pytest.mark.parametrize("name", SPACES)
def test_it_comes_back_whole(name, tmp_path, monkeypatch):
    tape = record(lambda seen: {"buy/sell": 1}, lambda: Showing(SPACES[name]), 3)
    tape.save(tmp_path / "tape.npz")
    np.testing.assert_equal(vars(Recording.load(tmp_path / "tape.npz")), vars(tape) | {"spaces": None})
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    tape.to_minari("showing/rule-v0")
    back = Recording.from_minari("showing/rule-v0")
    np.testing.assert_equal(vars(back) | {"spaces": None}, vars(tape) | {"spaces": None})
    assert back.spaces == tape.spaces


def test_what_no_array_can_hold_is_refused_before_play():
    with pytest.raises(InputError, match="observations"):
        record(lambda seen: 1 / 0, lambda: Showing(spaces.Sequence(spaces.Discrete(3))), 3)


def test_format_1_keeps_a_key_with_a_slash_beside_its_stem(tmp_path):
    arrays = vars(record(lambda seen: 0, "CartPole-v1", 1))
    arrays = {
        name: array for name, array in arrays.items() if name not in ("observations", "spaces", "infos")
    }
    arrays |= {"observations/cost": [1], "observations/cost/day": [2], "observations/pair/#0": [3]}
    np.savez(tmp_path / "old.npz", format="vr-planning recording", format_version=1, **arrays)
    expected = {"cost": [1], "cost/day": [2], "pair": ([3],)}
    np.testing.assert_equal(Recording.load(tmp_path / "old.npz").observations, expected)


def test_a_damaged_file_is_refused_or_read_rightly(tmp_path):
    (tape := record(lambda seen: 0, "CartPole-v1", 2)).save(path := tmp_path / "tape.npz")
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 7):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            np.testing.assert_equal(vars(Recording.load(path)), vars(tape) | {"spaces": None})
        except InputError as error:
            refused += "tape.npz" in str(error)
    assert refused > len(whole) / 20
