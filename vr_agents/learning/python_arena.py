"""Gathers experience in any env, by trying actions in clones."""

import copy
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from vr_agents.learning.experience import (
    MOST_TRIED,
    STATE,
    Experience,
    Networks,
    Successors,
    choose_actions,
    join,
)
from vr_agents.learning.sittings import PositionSitting, Setup, Sitting, sit_down
from vr_agents.runs.workers import Pool
from vr_agents.simulators.dice import Dice
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Records


class _Trials:
    """Collects the successors of tried actions."""

    def __init__(self, setup: Setup, timeless: bool) -> None:
        self._setup, self._timeless, self._dice = setup, timeless, Dice()
        self._nothing = np.zeros(setup.encoder.size, np.float32)
        self._features, self._rewards, self._places = list[Any](), list[Any](), list[Any]()

    def run(self, sitting: Sitting | PositionSitting, state: Any, row: int, seed: int) -> int:
        """Returns the steps that it took."""
        fork, before, draws = sitting.forker(), len(self._places), int(state["draws"])
        for place, action in enumerate(state["tried"][: state["count"]].tolist()):
            for draw in range(draws):
                self._dice.seed(chance := mix(seed, draw))
                unused = draw == 0 and draws > 1 and self._dice.mark()
                twin = fork(self._dice.generators[0])
                self._rewards.append(twin.step(action, chance))
                mover = 0 if self._timeless and twin.timed_out else twin.mover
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
    with setup.task.opened(setup.opponent) as (opened, _):
        for episode in episodes:
            seed = mix(order["seed"], episode)
            opened.prepare(seed % 2**32)
            sitting, (total, *_) = sit_down(setup, opened.env, int(order["seed"]), episode)
            step, spent, visits = 0, 0, Counter[bytes]()
            while sitting.mover != GAME_OVER and step < order["longest"]:
                seen, state, mask = sitting.features(), np.zeros(1, STATE), sitting.mask()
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
