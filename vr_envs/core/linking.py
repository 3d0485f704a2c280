"""Links a game's rules, and the policies that are in use, into the entry points of a kernel."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from vr_envs.core.chance import Chance, below, mix, seed_chance, uniform
from vr_envs.core.frame import (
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
    clear,
    mask_of,
    run_of,
    seed_run,
)
from vr_envs.core.game import Rules
from vr_envs.jit import Linked, addressed, compiled, inlined
from vr_envs.jit.intrinsics import (
    bytes_at,
    copy_record,
    count_ones,
    local_copy,
    record_at,
    scratch_record,
    signed,
)

Constants: TypeAlias = tuple[Floats, Floats, Floats]
"""The game's table, the policy's weights, and the opponent's."""

# A playout that is neither discounted nor mirrored has its other settings compiled in too. Those are a stream
# with no variate, addresses with the stake variate, or addresses with no variate.
ANY_MODE, PLAIN_MODE, USUAL_MODE, ALIGNED_MODE = range(4)

_RANDOM_POLICY_ADDRESS = -1
_EACH_BYTE, _TOP_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)
_ONE_WORD = np.dtype([("words", np.int64, (1,))])
_MOST_WORDS_TO_COPY = 32  # A larger state would not stay in registers anyway.


@functools.cache
def _game(rules: Rules) -> Any:
    game: Any = Linked(
        dtype=rules.state_dtype,
        words=rules.state_words,
        small=rules.state_words <= _MOST_WORDS_TO_COPY,
        continuous=rules.legal is None,
        start=rules.start,
        mover=rules.mover,
        step=rules.step,
        observe=rules.observe,
        legal=rules.legal or _no_mask,
        redeal=rules.redeal,
        as_action=np.float64 if rules.legal is None else signed,
    )
    game.key = _link_hash(game) if rules.key is None else _link_key(game, rules.key)
    game.enter_step = _link_enter_step(game)
    return game


@functools.cache
def _policy(rules: Rules, index: int | None) -> Callable[..., Any]:
    """`(frame, state, weights, coins) -> action`. The index after the game's own policies is random play."""
    if index is None:
        return _no_policy
    if index == len(rules.policies):
        return _link_random_policy(_game(rules))
    choose = rules.policies[index]

    @inlined
    def own_policy(frame: Frame, state: Record, weights: Floats, coins: Chance) -> Any:
        return choose(state, weights, coins)

    return own_policy


@inlined
def _no_mask(state: Record, mask: Mask) -> None:
    """Continuous actions have none."""


@inlined
def _no_policy(frame: Frame, state: Record, weights: Floats, coins: Chance) -> int:
    """It serves a seat whose every action is given."""
    return 0


@inlined
def _always(state: Record) -> bool:
    return True


@inlined
def _no_playout(frame: Frame, constants: Constants, steps: int) -> bool:
    return False


def _link_key(game: Any, own: Callable[..., int]) -> Callable[..., int]:
    @inlined
    def key(frame: Frame) -> int:
        return own(record_at(frame, RUN_WORDS, game.dtype))

    return key


def _link_hash(game: Any) -> Callable[..., int]:
    @inlined
    def key(frame: Frame) -> int:
        digest = 0
        for word in range(RUN_WORDS, RUN_WORDS + game.words):
            digest = mix(digest, frame[word])
        return digest

    return key


def _link_enter_step(game: Any) -> Callable[..., bool]:
    @inlined
    def enter_step(frame: Frame) -> bool:
        """Switch to the chance that the planner wants for this step. Returns whether it is keyed by state."""
        run = run_of(frame)
        mirrored = run.dice.mirror != 0
        keyed = run.keyed_by_state != 0 and run.step >= run.shared_from
        if keyed:
            seed_run(run, mix(mix(run.shared_seed, game.key(frame)), run.step), mirrored, True)
        elif run.step == run.shared_from:
            seed_run(run, run.shared_seed, mirrored, run.dice.stride != 0)
        return keyed

    return enter_step


@inlined
def _place_of_flag(flags: int, skip: int) -> int:
    """The place of the first 1 after `skip` others, among eight bytes of 0 or 1."""
    # The product sums the bytes up to each one. A top bit survives where that is no more than `skip`.
    return count_ones(signed((np.uint64((skip | 128) - flags) * _EACH_BYTE) & _TOP_BITS))


def _link_random_policy(game: Any) -> Callable[..., Any]:
    @inlined
    def random_policy(frame: Frame, state: Record, bounds: Floats, coins: Chance) -> Any:
        # A count of its own moves is the only address that suits every game.
        run = run_of(frame)
        run.random_moves += 1
        if game.continuous:
            share = uniform(coins, run.random_moves, 0, _RANDOM_POLICY_ADDRESS)
            return game.as_action(bounds[0] + share * (bounds[1] - bounds[0]))
        if run.actions <= 8:  # The mask then fits a register.
            words = scratch_record(_ONE_WORD).words
            game.legal(state, bytes_at(words, 0, run.actions))
            skip = below(coins, count_ones(words[0]), run.random_moves, 0, _RANDOM_POLICY_ADDRESS)
            return game.as_action(_place_of_flag(words[0], skip))
        clear(mask_of(frame))
        game.legal(state, mask_of(frame))
        count, word = 0, run.mask_offset
        for place in range(word, len(frame)):
            count += count_ones(frame[place])
        skip = below(coins, count, run.random_moves, 0, _RANDOM_POLICY_ADDRESS)
        while word < len(frame) - 1 and skip >= count_ones(frame[word]):
            word, skip = word + 1, skip - count_ones(frame[word])
        return game.as_action(8 * (word - run.mask_offset) + _place_of_flag(frame[word], skip))

    return random_policy


def _link_playout(game: Any, link: Any) -> Callable[..., bool]:
    @compiled
    def playout(frame: Frame, constants: Constants, steps: int) -> bool:
        """`play` without its bookkeeping. It declines a run that it was not compiled for."""
        run, stored, plain = run_of(frame), record_at(frame, RUN_WORDS, game.dtype), link.mode == PLAIN_MODE
        variate = STAKE if link.mode == USUAL_MODE else NO_VARIATE
        fits = (run.gamma == 1) & (run.dice.mirror == 0) & (run.outcome.variate == variate)
        fits &= ((run.dice.stride != 0) == plain) & ((run.coins.stride != 0) == plain)
        if not ((fits | (link.mode == ANY_MODE)) & link.applies(stored)):
            return False
        state = local_copy(stored) if game.small else stored
        outcome = local_copy(run.outcome) if game.small else run.outcome
        dice, coins = local_copy(run.dice), local_copy(run.coins)
        opponent_coins, seat = local_copy(run.opponent_coins), run.seat
        gamma, taken, discount = run.gamma, 0, 1.0
        if link.mode != ANY_MODE:  # These hold already. Said again, they become constants.
            gamma = 1.0
            seed_chance(dice, dice.seed, False, plain)
            seed_chance(coins, coins.seed, False, plain)
            seed_chance(opponent_coins, opponent_coins.seed, False, plain)  # They are seeded with the dice.
        coins_used = local_copy(coins)
        while taken < steps and game.mover(state) != GAME_OVER:
            if link.alike:  # Whose turn it is would be a branch that dice decide.
                own = game.mover(state) == seat
                weights = constants[1] if own else constants[2]
                coins_used.seed = coins.seed if own else opponent_coins.seed
                action = game.as_action(link.policy(frame, state, weights, coins_used))
                if plain:  # A stream has moved on.
                    coins.seed = coins_used.seed if own else coins.seed
                    opponent_coins.seed = opponent_coins.seed if own else coins_used.seed
                taken += own
            elif link.unopposed or game.mover(state) == seat:
                action = game.as_action(link.policy(frame, state, constants[1], coins))
                outcome.discount, discount = discount, discount * gamma
                taken += 1
            else:
                action = game.as_action(link.opponent(frame, state, constants[2], opponent_coins))
            if link.mode != ANY_MODE:
                outcome.variate = variate
            link.step(state, action, constants[0], dice, outcome)
        copy_record(run.opponent_coins, opponent_coins)
        if game.small:
            copy_record(stored, state)
            copy_record(run.outcome, outcome)
        copy_record(run.dice, dice)
        copy_record(run.coins, coins)
        run.step += taken
        return True

    return playout


def link_start(rules: Rules) -> Callable[..., None]:
    game = _game(rules)

    @addressed
    def start_entry(frame: Frame, constants: Constants) -> None:
        game.start(record_at(frame, RUN_WORDS, game.dtype), constants[0], run_of(frame).dice)

    return start_entry


def link_play(
    rules: Rules, opponent: int | None, policy: int | None, shortcut: int | None, mode: int
) -> Callable[..., None]:
    """With no `opponent` every seat decides. With no `policy` every action must be given."""
    game = _game(rules)
    applies, step = (_always, rules.step) if shortcut is None else rules.shortcuts[shortcut]
    link: Any = Linked(applies=applies, step=step, mode=mode, unopposed=opponent is None)
    link.policy, link.opponent = _policy(rules, policy), _policy(rules, opponent)
    link.alike = policy == opponent and mode != ANY_MODE  # Such a playout is not discounted.
    link.playout = _no_playout if policy is None else _link_playout(game, link)

    def play_entry(frame: Frame, constants: Constants, given: float, steps: int) -> None:
        run, state = run_of(frame), record_at(frame, RUN_WORDS, game.dtype)
        outcome = run.outcome
        for player in range(MAX_PLAYERS):
            outcome.reward[player] = 0.0
            outcome.luck[player] = 0.0
        outcome.discount = next_discount = 1.0
        waiting, last_step = given == given, run.step + steps  # `NO_ACTION` is NaN.
        usual = not waiting and not (run.keyed_by_state | run.clock) and run.shared_from < run.step
        if usual and link.playout(frame, constants, steps):
            last_step = run.step
        mover = game.mover(state)
        while mover != GAME_OVER:
            if link.unopposed or mover == run.seat:
                timed = (run.clock != 0) & (mover == run.timed_seat)
                if timed & (run.clock == 1):
                    mover = GAME_OVER
                if (mover == GAME_OVER) | (run.step == last_step):
                    break
                run.clock -= timed
                keyed = game.enter_step(frame)
                outcome.discount = next_discount
                next_discount *= run.gamma
                run.step += 1
                if waiting:
                    action, waiting = game.as_action(given), False
                else:
                    action = game.as_action(link.policy(frame, state, constants[1], run.coins))
                if keyed:
                    run.dice.seed = mix(run.dice.seed, signed(action * 2.0**20))
            else:
                action = game.as_action(link.opponent(frame, state, constants[2], run.opponent_coins))
            game.step(state, action, constants[0], run.dice, outcome)
            mover = game.mover(state)
        run.mover = mover
        if mover != GAME_OVER:
            run.key = game.key(frame)

    return addressed(play_entry, thorough=policy is not None)


def link_choose(rules: Rules, index: int) -> Callable[..., None]:
    game, policy = _game(rules), _policy(rules, index)

    @addressed
    def choose_entry(frame: Frame, constants: Constants) -> None:
        run, state = run_of(frame), record_at(frame, RUN_WORDS, game.dtype)
        if game.mover(state) == GAME_OVER:  # `hold_open` says why.
            run.action = run.actions - 1
        else:
            game.enter_step(frame)
            run.action = policy(frame, state, constants[1], run.coins)

    return choose_entry


def link_legal(rules: Rules) -> Callable[..., None]:
    game = _game(rules)

    @addressed
    def legal_entry(frame: Frame) -> None:
        mask = mask_of(frame)
        clear(mask)
        if run_of(frame).mover != GAME_OVER:
            game.legal(record_at(frame, RUN_WORDS, game.dtype), mask)

    return legal_entry


def link_observe(rules: Rules) -> Callable[..., None]:
    game = _game(rules)

    @addressed
    def observe_entry(frame: Frame, player: int, out: Observation) -> None:
        clear(out)
        game.observe(record_at(frame, RUN_WORDS, game.dtype), player, out)

    return observe_entry


def link_redeal(rules: Rules) -> Callable[..., None]:
    game = _game(rules)

    @addressed
    def redeal_entry(frame: Frame, seed: int, mirrored: int) -> None:
        run = run_of(frame)
        seed_chance(run.dice, mix(seed, 2), mirrored != 0, False)
        game.redeal(record_at(frame, RUN_WORDS, game.dtype), run.mover, run.dice)

    return redeal_entry
