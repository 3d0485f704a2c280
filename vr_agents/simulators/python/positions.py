"""Simulates an env's `Position` directly, as for OpenSpiel: no env is copied, no unread observation made."""

import copy
import dataclasses
import math
import zlib
from typing import Any, cast

import numpy as np
from gymnasium import spaces

from vr_agents.simulators.backend import Episode, Needs, States
from vr_agents.simulators.python.hosted import HostedBackend, Requests
from vr_agents.simulators.python.pacing import Pacer
from vr_agents.simulators.python.policies import find_rollout_policy
from vr_envs.cloning.inspection.spec import spec_of_position
from vr_envs.cloning.stepping.engines import Position, PositionEngine
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Observation
from vr_envs.spaces.actions import ActionIndex


def _engine(view: EnvView) -> PositionEngine:
    return cast(PositionEngine, view.engine)


class PositionBackend(HostedBackend):
    """Where one seat decides, the search has one player: the others' moves are its chance."""

    default_horizon = 1_000_000  # Its games end by their own rules.

    def __init__(self, needs: Needs, position: Position) -> None:
        rules = self._rules = position.rules
        super().__init__(needs, rules.players)
        opposed = position.seat is not None or needs.opponent is not None
        self._alone = opposed or (rules.simultaneous and not needs.every_seat)
        players = 1 if self._alone and not needs.encoder else rules.players
        best = dict.fromkeys(("graph", "regression") if players > 1 else (), False)
        draws = rules.has_chance or self._alone
        self.spec = dataclasses.replace(spec_of_position(position), players=players, draws=draws, best=best)
        self.actions = ActionIndex(spaces.Discrete(rules.actions))
        self._pacer = Pacer(rules.name, needs.simulations, needs.workers)
        self._episode: Any = None
        self._steps, self._secret = 0, ""

    def _open(self) -> None:
        self._open_host(self._rules.size)
        if self._needs.encoder:
            self.handle.origin[:] = self._needs.encoder.origin

    def enter(self, episode: Episode) -> None:
        self._real = episode
        if episode.state is None:
            self._answer_with({"reset": self._reset}, {})
        elif episode.state[0].mover != GAME_OVER:
            self._answer_from(episode.state[0], math.inf)

    def _reset(self, seed: int) -> int:
        inner = self._real.start(seed % 2**32)[0].unwrapped
        root, _ = self._real.state = _engine(EnvView(inner)).position, inner.np_random
        if self._needs.opponent is not None:
            root.take_seat(int(self._about["seat"]), inner.np_random)
        root.counts_luck, self.handle.slots["reward"] = False, 0.0
        self._answer_from(root, math.inf)
        return root.mover

    def _move_to(self, view: EnvView, observation: Any, info: Any) -> tuple[float, bool]:
        root = self._root = _engine(view).position
        episode = (view.inner, _engine(view).episode)
        continues = episode == self._episode and root.steps > self._steps
        self._episode, self._steps = episode, root.steps
        self._answer_from(root, view.steps_left)
        self._pacer.begin()
        return view.steps_left, continues

    def _answer_from(self, root: Position, steps_left: float) -> None:
        host, gains, count, generators = self.handle, self._paid[0], self._pacer.count, self._dice.generators
        seat, counts_luck = root.mover if self._alone else None, self.config.control_variates != "off"
        shown = [root.mover] if self.spec.players < self._rules.players else range(self._rules.players)
        marks, features, write = host.mask.data, host.features.data, root.writer(host.features)
        single, lasting = len(shown) == 1, self.config.crn == "state"
        position, rng, paid = root, generators[0], None

        def restart(mirrored: int) -> int:
            nonlocal position, rng
            count()
            position = root.redealt(rng := generators[mirrored])
            position.seat, position.counts_luck = seat, counts_luck
            return 0 if single else position.mover

        def step(action: int) -> int:
            nonlocal paid
            position.step(action, rng)
            for legal in position.legal:
                marks[legal] = 1
            if position.rewards is not paid or counts_luck:
                paid = position.rewards
                for place, player in enumerate(shown):
                    gains[place] = paid[player]
                    gains[MAX_PLAYERS + place] = position.luck[player] if counts_luck else 0.0
            return 0 if single and position.mover != GAME_OVER else position.mover

        def show(_: int) -> int:
            write(position)
            return 0

        def key(_: int) -> int:
            write(position)
            seen = features.tobytes()
            return hash((zlib.crc32(seen) if lasting else seen, *position.legal))

        def show_root(_: int) -> int:
            write(root)
            return 1

        def afterstate(action: int) -> int:
            nonlocal paid
            after, gains[root.mover] = root.after(action)
            if after is not None:
                write(after)
            paid = None
            return after is not None

        def advance(action: int) -> int:
            nonlocal position, rng
            position, rng = self._real.state
            host.mask.fill(0)
            mover = step(action)
            host.root_mask[:] = host.mask
            return mover

        def take() -> tuple[Position, Any]:
            return position, rng

        def put(state: tuple[Position, Any]) -> None:
            nonlocal position, rng, paid
            (position, rng), paid = state, None

        self._stand_at(0 if single else root.mover, root.mask(len(host.mask)), key(0), steps_left)
        named: Requests = {"restart": restart, "step": step, "show": show, "key": key, "show_root": show_root}
        named |= {
            "afterstate": afterstate,
            "advance": advance,
            "reset": self._reset,
            "take": take,
            "put": put,
        }
        self._answer_with({}, named)

    def use_policy(self, policy: Any) -> bool:
        if isinstance(policy, str):
            find_rollout_policy(policy, None, self._needs.policy_name)  # It refuses any but "random".
        return isinstance(policy, str | None)

    def _fork(self, state: tuple[Position, Any], mirrored: int) -> tuple[Position, Any]:
        return copy.deepcopy(state[0]), state[1]

    def observations(self, states: States) -> Observation:
        out, numbers = np.empty((len(states.objects), self._rules.size), np.float32), self.handle.features
        write = self._root.writer(numbers)
        for row, (position, _) in enumerate(states.objects):
            mover = position.mover
            position.mover = (position.seat or 0) if mover == GAME_OVER else mover
            write(position)
            out[row], position.mover = numbers, mover
        return out

    def env_of(self, states: States, row: int, root: EnvView) -> Any:
        return _engine(root).env_at(states.objects[row][0])

    def _has_new_secret(self, view: EnvView) -> bool:
        """A dealer may fail in the middle of a search."""
        known, self._secret = self._secret, _engine(view).secret() or "" if self._rules.hides else ""
        return known != self._secret

    def name_of(self, index: int) -> str:
        return f"{index} {self._root.name_of(index)}"
