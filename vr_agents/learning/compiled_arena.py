"""Gathers experience in a compiled game, without returning to Python."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from vr_agents.learning.experience import MOST_TRIED, STATE, Experience, Networks, choose_actions, join
from vr_agents.model.network import forward, value_to
from vr_envs.core import kernel
from vr_envs.core.chance import mix
from vr_envs.core.frame import (
    EVERY_SEAT,
    GAME_OVER,
    Frame,
    Observation,
    Records,
    copy_frame,
    mask_of,
    run_of,
    seed_run,
)
from vr_envs.core.linking import Constants
from vr_envs.core.match import Match
from vr_envs.core.stepping import deal, settle
from vr_envs.jit import compiled, inlined

_FIRST_ROOM = 2**14  # Rows. Episodes that do not fit are played again in twice as many.


class _Game(NamedTuple):
    kernel: kernel.Kernel
    constants: Constants
    blank: Frame
    frame: Frame
    trial: Frame
    seen: Observation
    rotates: bool  # Whether the learner takes each seat in turn.
    time_limit: int


@inlined
def _try_actions(
    game: _Game, networks: Networks, orders: Records, seed: int, ends: bool, out: Experience, row: int
) -> None:
    order, state, run, seats = orders[0], out.states[row], run_of(game.trial), out.outcomes.shape[2]
    for place in range(state.count):
        for seat in range(seats):
            out.outcomes[row, place, seat] = 0
        valued, key = False, 0
        for draw in range(state.draws):
            copy_frame(game.trial, game.frame)
            if order.redeals:
                kernel.redeal(game.kernel, game.trial, mix(seed, draw), False)
            seed_run(run, mix(seed, draw), False, False)
            kernel.play(game.kernel, game.trial, game.constants, state.tried[place], 1)
            goes_on = run.mover != GAME_OVER and not ends
            if goes_on and not (valued and mix(run.key, run.mover) == key):  # Many steps have no chance.
                kernel.observe(game.kernel, game.trial, run.mover, game.seen)
                forward(networks[1], game.seen)
                valued, key = True, mix(run.key, run.mover)
            for seat in range(seats):
                later = order.gamma * value_to(networks[1], seat, run.mover, seats) if goes_on else 0.0
                out.outcomes[row, place, seat] += (
                    run.outcome.reward[seat + max(run.seat, 0)] + later
                ) / state.draws


@compiled
def _play(game: _Game, networks: Networks, orders: Records, first: int, out: Experience) -> int:
    """Returns the rows that it filled, or -1 if they ran out."""
    order, run, row = orders[0], run_of(game.frame), 0
    for index in range(len(out.returns)):
        seed = mix(order.seed, first + index)
        copy_frame(game.frame, game.blank)
        if game.rotates:
            run.seat = (first + index) % run.players
        deal(game.kernel, game.frame, game.constants, seed, False)
        settle(game.kernel, game.frame, game.constants)
        out.returns[index], out.steps[index], step = run.outcome.reward[max(run.seat, 0)], 0, 0
        while run.mover != GAME_OVER and step < min(order.longest, game.time_limit):
            if row == len(out.states):
                return -1
            state, mask = out.states[row], mask_of(game.frame)
            kernel.observe(game.kernel, game.frame, run.mover, out.features[row])
            action = choose_actions(
                networks[0], out.features[row], mask, orders, seed, step, 0, out.states[row:]
            )
            state.mover, step = run.mover if run.seat == EVERY_SEAT else 0, step + 1
            ends = step == game.time_limit and not order.timeless
            _try_actions(game, networks, orders, mix(mix(order.trial_seed, seed), step), ends, out, row)
            kernel.play(game.kernel, game.frame, game.constants, action, 1)
            kernel.refresh_mask(game.kernel, game.frame)
            out.returns[index] += run.outcome.reward[max(run.seat, 0)]
            out.steps[index] += 1 + state.count * state.draws
            state.last = run.mover == GAME_OVER or step == min(order.longest, game.time_limit)
            row += order.most_tried > 0
    return row


class CompiledArena:
    """Its workers are threads. Each episode depends only on its number, so they change nothing."""

    def __init__(self, match: Match, rotates: bool, time_limit: float, workers: int) -> None:
        self.seats = match.game.players if match.seat == EVERY_SEAT else 1
        self.match, self._rotates, self._time_limit = match, rotates, int(min(time_limit, 2**62))
        self._workers, self._room = workers, _FIRST_ROOM
        self._threads = ThreadPoolExecutor(workers, "vr-planning") if workers > 1 else None

    @property
    def rivals_tell_nothing(self) -> bool:
        """Whether their moves are independent of what they hide."""
        game = self.match.game
        return game.players == 1 or self.match.opponent_index == len(game.rules.policies)

    def play(self, networks: Networks, orders: Records, episodes: range) -> tuple[Experience, None]:
        size = -(-len(episodes) // self._workers)
        shares = [episodes[first : first + size] for first in range(0, len(episodes), size)]
        mapper: Any = self._threads.map if self._threads else map
        return join(list(mapper(lambda share: self._play_share(networks, orders, share), shares))), None

    def _play_share(self, networks: Networks, orders: Records, episodes: range) -> Experience:
        match, width = self.match, self.match.observation_size
        frames = (match.blank, np.empty_like(match.blank), np.empty_like(match.blank))
        rest = (np.empty(width, np.float32), self._rotates, self._time_limit)
        game = _Game(match.dealing_kernel, match.constants, *frames, *rest)
        own = (networks[0].for_another_thread(), networks[1].for_another_thread())
        while True:
            room = self._room
            out = Experience(
                np.empty((room, width), np.float32),
                np.zeros(room, STATE),
                np.empty((room, MOST_TRIED, self.seats), np.float32),
                np.empty(len(episodes)),
                np.empty(len(episodes), np.int64),
            )
            if (rows := _play(game, own, orders, episodes.start, out)) >= 0:
                return out._replace(
                    features=out.features[:rows], states=out.states[:rows], outcomes=out.outcomes[:rows]
                )
            self._room = 2 * room

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown()
