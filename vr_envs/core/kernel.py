"""Links a game's rules into entry points with the same signatures for every game.

Envs, vector envs and planners all call these, by address, so a rule exists once and the search is
compiled once. A whole playout is one call.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numpy.typing import NDArray

from vr_envs.core.chance import Chance, below, mix, seed_chance, uniform
from vr_envs.core.compiling import Linked, compiled, inlined
from vr_envs.core.frame import (
    EVERY_SEAT,
    GAME_OVER,
    MAX_PLAYERS,
    NO_VARIATE,
    RUN_WORDS,
    STAKE,
    Floats,
    Frame,
    Mask,
    Observation,
    Record,
    mask_of,
    run_of,
    seed_run,
)
from vr_envs.core.game import Rules
from vr_envs.core.intrinsics import address_of, call_at, copy_record, local_copy, record_at

Kernel: TypeAlias = NDArray[np.int64]
"""The addresses of one game's entry points, valid in this process only."""
Constants: TypeAlias = tuple[Floats, Floats, Floats]
"""The game's table, the weights of `run.policy`, and those of `run.opponent`."""

_START, _PLAY, _CHOOSE, _LEGAL, _OBSERVE, _REDEAL = range(6)
_RANDOM_POLICY_ADDRESS = -1
# Undiscounted and unmirrored playouts: of a stream with no variate, and of addresses with the stake variate.
_ANY_MODE, _PLAIN_MODE, _USUAL_MODE = range(3)


@inlined
def start(kernel: Kernel, frame: Frame, constants: Constants) -> None:
    """Set up an episode. Follow it with `play`, which finds the first mover."""
    call_at(kernel[_START], (frame, constants))


@inlined
def play(kernel: Kernel, frame: Frame, constants: Constants, action: float, steps: int) -> None:
    """Make up to `steps` decisions: `action`, unless it is `NO_ACTION`, then those of `run.policy`.

    Opponents' moves are not counted. Rewards and luck are summed, discounted, in `run.outcome`.
    """
    call_at(kernel[_PLAY], (frame, constants, np.float64(action), np.int64(steps)))


@inlined
def choose(kernel: Kernel, frame: Frame, constants: Constants) -> float:
    """The action that `run.policy` takes here."""
    call_at(kernel[_CHOOSE], (frame, constants))
    return run_of(frame).action


@inlined
def refresh_mask(kernel: Kernel, frame: Frame) -> None:
    call_at(kernel[_LEGAL], (frame,))


@inlined
def observe(kernel: Kernel, frame: Frame, player: int, out: Observation) -> None:
    call_at(kernel[_OBSERVE], (frame, np.int64(player), out))


@inlined
def redeal(kernel: Kernel, frame: Frame, seed: int, mirrored: bool) -> None:
    """Deal again what the mover cannot see. This uses up `run.dice`, so seed the run afterwards."""
    call_at(kernel[_REDEAL], (frame, np.int64(seed), np.int64(mirrored)))


def state_words(rules: Rules) -> int:
    return -(-rules.state_dtype.itemsize // 8)


@functools.cache
def load_kernel(rules: Rules) -> Kernel:
    """Compile a game's entry points, or load them from the disk cache."""
    game = Linked(
        dtype=rules.state_dtype,
        words=state_words(rules),
        continuous=rules.legal is None,
        opposed=rules.usually_opposed,
        keyed=rules.key is not None,
        start=rules.start,
        mover=rules.mover,
        step=rules.step,
        observe=rules.observe,
        legal=rules.legal or _no_mask,
        key=rules.key or _no_key,
        redeal=rules.redeal or _nothing_hidden,
        as_action=_as_float if rules.legal is None else _as_index,
    )
    policy = _link_random_policy(game)
    playout = _link_playout(game, Linked(choose=policy, step=rules.step, mode=_ANY_MODE))
    for index in reversed(range(len(rules.policies))):
        own = _link_own_policy(Linked(choose=rules.policies[index]))
        policy = _link_switch(Linked(index=index, match=own, otherwise=policy))
        own_playout = _link_playout(game, Linked(choose=own, step=rules.step, mode=_ANY_MODE))
        for (applies, step), mode in itertools.product(
            rules.shortcuts * (index == 0), (_PLAIN_MODE, _USUAL_MODE)
        ):
            quick = _link_playout(game, Linked(choose=own, step=step, mode=mode))
            own_playout = _link_shortcut(
                game, Linked(applies=applies, mode=mode, match=quick, otherwise=own_playout)
            )
        playout = _link_switch(Linked(index=index, match=own_playout, otherwise=playout))
    key = _link_key(game)
    helpers = Linked(policy=policy, playout=playout, key=key, enter_step=_link_enter_step(Linked(key=key)))
    frame, constants = types.int64[::1], types.UniTuple(types.float64[::1], 3)
    entries = {
        _START: (_link_start(game), (frame, constants)),
        _PLAY: (_link_play(game, helpers), (frame, constants, types.float64, types.int64)),
        _CHOOSE: (_link_choose(game, helpers), (frame, constants)),
        _LEGAL: (_link_legal(game), (frame,)),
        _OBSERVE: (_link_observe(game), (frame, types.int64, types.float32[::1])),
        _REDEAL: (_link_redeal(game), (frame, types.int64, types.int64)),
    }
    _loaded.append(entries)
    return np.array([address_of(*entries[index]) for index in sorted(entries)], np.int64)


_loaded: list[Any] = []  # An address is valid only while its function lives.


@inlined
def _no_mask(state: Record, mask: Mask) -> None:
    """Continuous actions have none."""


@inlined
def _no_key(state: Record) -> int:
    return 0


@inlined
def _nothing_hidden(state: Record, player: int, chance: Chance) -> None:
    """A game of perfect information has nothing to deal again."""


@inlined
def _as_index(action: float) -> int:
    return int(action)


@inlined
def _as_float(action: float) -> float:
    return float(action)


def _link_key(game: Any) -> Callable[..., int]:
    @inlined
    def key(frame: Frame) -> int:
        if game.keyed:
            return game.key(record_at(frame, RUN_WORDS, game.dtype))
        digest = 0
        for word in range(RUN_WORDS, RUN_WORDS + game.words):
            digest = mix(digest, frame[word])
        return digest

    return key


def _link_enter_step(link: Any) -> Callable[..., bool]:
    @inlined
    def enter_step(frame: Frame) -> bool:
        """Switch to the chance that the planner wants for this step. Returns whether it is keyed by state."""
        run = run_of(frame)
        mirrored = run.dice.mirror != 0
        keyed = run.keyed_by_state != 0 and run.step >= run.shared_from
        if keyed:
            seed_run(run, mix(mix(run.shared_seed, link.key(frame)), run.step), mirrored, True)
        elif run.step == run.shared_from:
            seed_run(run, run.shared_seed, mirrored, run.dice.stride != 0)
        return keyed

    return enter_step


def _link_random_policy(game: Any) -> Callable[..., Any]:
    @inlined
    def random_policy(index: int, frame: Frame, state: Record, bounds: Floats, coins: Chance) -> Any:
        # A count of its own moves is the only address that suits every game.
        run = run_of(frame)
        run.random_moves += 1
        if game.continuous:
            share = uniform(coins, run.random_moves, 0, _RANDOM_POLICY_ADDRESS)
            return game.as_action(bounds[0] + share * (bounds[1] - bounds[0]))
        mask = mask_of(frame)
        mask[:] = 0
        game.legal(state, mask)
        count = 0
        for allowed in mask:
            count += allowed
        skip = below(coins, count, run.random_moves, 0, _RANDOM_POLICY_ADDRESS)
        action = 0
        for allowed in mask:
            skip -= allowed
            action += skip >= 0
        return game.as_action(action)

    return random_policy


def _link_own_policy(link: Any) -> Callable[..., Any]:
    @inlined
    def own_policy(index: int, frame: Frame, state: Record, weights: Floats, coins: Chance) -> Any:
        return link.choose(state, weights, coins)

    return own_policy


def _link_switch(link: Any) -> Callable[..., Any]:
    @inlined
    def switch(index: int, *arguments: Any) -> Any:
        if index == link.index:
            return link.match(index, *arguments)
        return link.otherwise(index, *arguments)

    return switch


def _link_shortcut(game: Any, link: Any) -> Callable[..., None]:
    @inlined
    def shortcut(index: int, frame: Frame, constants: Constants, steps: int) -> None:
        run, plain = run_of(frame), link.mode == _PLAIN_MODE
        fits = (
            run.gamma == 1
            and run.dice.mirror == 0
            and run.outcome.variate == (NO_VARIATE if plain else STAKE)
        )
        fits = fits and (run.dice.stride != 0) == plain and (run.coins.stride != 0) == plain
        if fits and link.applies(record_at(frame, RUN_WORDS, game.dtype)):
            link.match(index, frame, constants, steps)
        else:
            link.otherwise(index, frame, constants, steps)

    return shortcut


def _link_playout(game: Any, link: Any) -> Callable[..., None]:
    @compiled
    def playout(index: int, frame: Frame, constants: Constants, steps: int) -> None:
        run, stored = run_of(frame), record_at(frame, RUN_WORDS, game.dtype)
        state, outcome = local_copy(stored), local_copy(run.outcome)
        dice, coins = local_copy(run.dice), local_copy(run.coins)
        opponent_coins, seat = local_copy(run.opponent_coins), run.seat if game.opposed else EVERY_SEAT
        gamma, taken, discount = run.gamma, 0, 1.0
        if link.mode != _ANY_MODE:  # These hold already. Said again, they become constants.
            gamma = 1.0
            seed_chance(dice, dice.seed, False, link.mode == _PLAIN_MODE)
            seed_chance(coins, coins.seed, False, link.mode == _PLAIN_MODE)
        while taken < steps and game.mover(state) != GAME_OVER:
            if seat == EVERY_SEAT or game.mover(state) == seat:
                action = game.as_action(link.choose(index, frame, state, constants[1], coins))
                outcome.discount, discount = discount, discount * gamma
                taken += 1
            else:
                action = game.as_action(link.choose(index, frame, state, constants[2], opponent_coins))
            if link.mode != _ANY_MODE:
                outcome.variate = NO_VARIATE if link.mode == _PLAIN_MODE else STAKE
            link.step(state, action, constants[0], dice, outcome)
        copy_record(run.opponent_coins, opponent_coins)
        copy_record(stored, state)
        copy_record(run.outcome, outcome)
        copy_record(run.dice, dice)
        copy_record(run.coins, coins)
        run.step += taken

    return playout


def _link_start(game: Any) -> Callable[..., None]:
    @compiled
    def start_entry(frame: Frame, constants: Constants) -> None:
        game.start(record_at(frame, RUN_WORDS, game.dtype), constants[0], run_of(frame).dice)

    return start_entry


def _link_play(game: Any, helpers: Any) -> Callable[..., None]:
    @compiled
    def play_entry(frame: Frame, constants: Constants, given: float, steps: int) -> None:
        run, state = run_of(frame), record_at(frame, RUN_WORDS, game.dtype)
        outcome = run.outcome
        for player in range(MAX_PLAYERS):
            outcome.reward[player] = 0.0
            outcome.luck[player] = 0.0
        outcome.discount = next_discount = 1.0
        first_step, last_step = run.step, run.step + steps
        mover = game.mover(state)
        one_policy = run.seat == EVERY_SEAT or (game.opposed and run.opponent == run.policy)
        if one_policy and np.isnan(given) and not run.keyed_by_state and run.shared_from < run.step:
            # The usual playout needs none of the bookkeeping of the loop below.
            helpers.playout(run.policy, frame, constants, steps)
            mover, last_step = game.mover(state), run.step
        while mover != GAME_OVER:
            deciding = run.seat == EVERY_SEAT or mover == run.seat
            keyed = False
            if deciding:
                if run.step == last_step:
                    break
                keyed = helpers.enter_step(frame)
                outcome.discount = next_discount
                next_discount *= run.gamma
                run.step += 1
            if deciding and run.step == first_step + 1 and not np.isnan(given):
                action = game.as_action(given)
            else:
                policy = run.policy if deciding else run.opponent
                weights = constants[1] if deciding else constants[2]
                coins = run.coins if deciding else run.opponent_coins
                action = game.as_action(helpers.policy(policy, frame, state, weights, coins))
            if keyed:
                run.dice.seed = mix(run.dice.seed, int(action * 2.0**20))
            game.step(state, action, constants[0], run.dice, outcome)
            mover = game.mover(state)
        run.mover = mover
        if mover != GAME_OVER:
            run.key = helpers.key(frame)

    return play_entry


def _link_choose(game: Any, helpers: Any) -> Callable[..., None]:
    @compiled
    def choose_entry(frame: Frame, constants: Constants) -> None:
        run, state = run_of(frame), record_at(frame, RUN_WORDS, game.dtype)
        if game.mover(state) == GAME_OVER:  # See `hold_open`.
            run.action = run.actions - 1
        else:
            helpers.enter_step(frame)
            run.action = helpers.policy(run.policy, frame, state, constants[1], run.coins)

    return choose_entry


def _link_legal(game: Any) -> Callable[..., None]:
    @compiled
    def legal_entry(frame: Frame) -> None:
        mask = mask_of(frame)
        mask[:] = 0
        if run_of(frame).mover != GAME_OVER:
            game.legal(record_at(frame, RUN_WORDS, game.dtype), mask)

    return legal_entry


def _link_observe(game: Any) -> Callable[..., None]:
    @compiled
    def observe_entry(frame: Frame, player: int, out: Observation) -> None:
        out[:] = 0.0
        game.observe(record_at(frame, RUN_WORDS, game.dtype), player, out)

    return observe_entry


def _link_redeal(game: Any) -> Callable[..., None]:
    @compiled
    def redeal_entry(frame: Frame, seed: int, mirrored: int) -> None:
        run = run_of(frame)
        seed_chance(run.dice, mix(seed, 2), mirrored != 0, False)
        game.redeal(record_at(frame, RUN_WORDS, game.dtype), run.mover, run.dice)

    return redeal_entry
