"""Gathers experience in any env, by trying actions in clones."""

import contextlib
import copy
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vr_agents.agent import Agent
from vr_agents.evaluation.task import Task, episode_seeds
from vr_agents.learning.experience import (
    MOST_TRIED,
    STATE,
    Experience,
    Networks,
    Successors,
    choose_actions,
    join,
)
from vr_agents.model.encoding import Encoder
from vr_agents.runs.workers import Pool
from vr_agents.search.dice import Dice
from vr_envs.cloning.copying import Cloner
from vr_envs.cloning.protocol import reset_env
from vr_envs.cloning.walking import Layout, Walker, require_some, walk
from vr_envs.core.chance import mix
from vr_envs.core.checks import InputError
from vr_envs.core.frame import GAME_OVER, Records
from vr_envs.core.seeds import global_generators_restored, seed_global_generators


@dataclass(frozen=True)
class Setup:
    """All that a worker needs. With an `opponent`, the learner takes each seat in turn."""

    task: Task
    layout: Layout
    encoder: Encoder
    keyed: bool
    opponent: Agent | None

    @property
    def seats(self) -> int:
        return 1 if self.opponent else len(self.layout.agents)


class Sitting:
    """An episode, or a clone of one, as the learner meets it: an opponent's moves are part of each step."""

    def __init__(self, setup: Setup, walker: Walker, seat: int) -> None:
        self._setup, self.walker, self._seat = setup, walker, seat

    @classmethod
    def begin(cls, setup: Setup, env: Any, seed: int, episode: int) -> tuple["Sitting", list[float]]:
        """With the rewards of an opponent's opening moves."""
        (env_seed,) = episode_seeds(seed, [episode])
        started = reset_env(env, seed=env_seed) if setup.layout.gym else env.reset(seed=env_seed) or ()
        sitting = cls(setup, walk(env, setup.layout, *started), episode % len(setup.layout.agents))
        return sitting, sitting._let_opponent_move(0.0, env_seed) if setup.opponent else [0.0]

    @property
    def mover(self) -> int:
        return 0 if self._setup.opponent and self.walker.mover != GAME_OVER else self.walker.mover

    def twin(self, env: Any) -> "Sitting":
        return Sitting(self._setup, walk(env, self._setup.layout), self._seat)

    def step(self, action: int, seed: int) -> list[float]:
        self.walker.step(action)
        rewards = self.walker.rewards
        return self._let_opponent_move(rewards[self._seat], seed) if self._setup.opponent else list(rewards)

    def _let_opponent_move(self, reward: float, seed: int) -> list[float]:
        walker, opponent = self.walker, self._setup.opponent
        if opponent and walker.mover not in (self._seat, GAME_OVER):
            opponent.reseed(seed)
            while walker.mover not in (self._seat, GAME_OVER):
                action = opponent.act(walker.env)
                if (index := walker.layout.indexes[walker.mover].index(action)) < 0:
                    raise InputError(f"opponent chose {action!r}, which is not an action of this env")
                walker.step(index)
                reward += walker.rewards[self._seat]
        return [reward]

    def features(self) -> Any:
        observation, features = self.walker.observation, np.empty(self._setup.encoder.size, np.float32)
        self._setup.encoder.write(observation["observation"] if self._setup.keyed else observation, features)
        return features


class _Trials:
    """Collects the successors of tried actions."""

    def __init__(self, setup: Setup, timeless: bool) -> None:
        self._setup, self._timeless, self._dice = setup, timeless, Dice()
        self._nothing = np.zeros(setup.encoder.size, np.float32)
        self._features, self._rewards, self._places = list[Any](), list[Any](), list[Any]()

    def run(self, sitting: Sitting, state: Any, row: int, seed: int) -> int:
        """Returns the steps that it took."""
        cloner, before, draws = Cloner(sitting.walker.env), len(self._places), int(state["draws"])
        for place, action in enumerate(state["tried"][: state["count"]].tolist()):
            for draw in range(draws):
                self._dice.seed(chance := mix(seed, draw))
                unused = draw == 0 and draws > 1 and self._dice.mark()
                twin = sitting.twin(cloner.fork(self._dice.generators[0]).env)
                self._rewards.append(twin.step(action, chance))
                mover = 0 if self._timeless and twin.walker.timed_out else twin.mover
                self._features.append(self._nothing if mover == GAME_OVER else twin.features())
                certain = not self._setup.opponent and unused == self._dice.mark()
                self._places.append((row, place, 1 if certain else draws, mover))
                if certain:
                    break
        return len(self._places) - before

    def successors(self) -> Successors:
        return Successors(
            np.array(self._features, np.float32).reshape(-1, self._setup.encoder.size),
            np.array(self._rewards, np.float32).reshape(-1, self._setup.seats),
            np.array(self._places, np.int32).reshape(-1, 4),
        )


def play_share(
    setup: Setup, networks: Networks, orders: Records, episodes: range
) -> tuple[Experience, Successors]:
    """The experience's outcomes are left as zeros."""
    setup = replace(setup, opponent=copy.deepcopy(setup.opponent))
    order, trials, network = (
        orders[0],
        _Trials(setup, bool(orders[0]["timeless"])),
        networks[0].for_another_thread(),
    )
    features, states, returns, steps = [], list[Any](), [], []
    with contextlib.closing(setup.task.make_env()) as env, global_generators_restored():
        for episode in episodes:
            seed = mix(order["seed"], episode)
            seed_global_generators(seed % 2**32)
            sitting, (total, *_) = Sitting.begin(setup, env, int(order["seed"]), episode)
            step, spent, visits = 0, 0, Counter[bytes]()
            while sitting.mover != GAME_OVER and step < order["longest"]:
                seen, state, mask = (
                    sitting.features(),
                    np.zeros(1, STATE),
                    require_some(sitting.walker.mask()),
                )
                action = choose_actions(
                    network, seen, mask, orders, seed, step, visits[seen.tobytes()], state
                )
                visits[seen.tobytes()] += 1
                state["mover"], step = sitting.mover, step + 1
                if order["most_tried"]:
                    spent += trials.run(
                        sitting, state[0], len(states), mix(mix(order["trial_seed"], seed), step)
                    )
                    features.append(seen)
                    states.append(state[0])
                total += sitting.step(action, mix(seed, -step))[0]
                state["last"] = sitting.mover == GAME_OVER or step == order["longest"]
            returns.append(total)
            steps.append(step + spent)
    experience = Experience(
        np.array(features, np.float32).reshape(-1, setup.encoder.size),
        np.array(states, STATE),
        np.zeros((len(states), MOST_TRIED, setup.seats), np.float32),
        np.array(returns),
        np.array(steps, np.int64),
    )
    return experience, trials.successors()


class PythonArena:
    """Its workers are processes. Each episode depends only on its number, so they change nothing."""

    def __init__(self, setup: Setup, pool: Pool) -> None:
        self._setup, self._pool, self.seats = setup, pool, setup.seats

    def play(self, networks: Networks, orders: Records, episodes: range) -> tuple[Experience, Successors]:
        size = -(-len(episodes) // self._pool.size)
        jobs = [
            (self._setup, networks, orders, episodes[at : at + size]) for at in range(0, len(episodes), size)
        ]
        parts, rows = list(self._pool.run(play_share, jobs)), 0
        for experience, successors in parts:
            successors.places[:, 0] += rows
            rows += len(experience.states)
        experiences, followed = zip(*parts, strict=True)
        return join(list(experiences)), Successors(*map(np.concatenate, zip(*followed, strict=True)))

    def close(self) -> None:
        """The pool is not its own."""
