"""The frame: one int64 array that holds everything about a game in progress.

    | RUN: chance, rewards, whose turn | the game's state record | the action mask |

Code that serves every game (search, env adapters) reads only the `RUN` header and the mask. Copying
the array copies the game.
"""

from typing import Any, TypeAlias

import numba
import numpy as np
from numpy.typing import NDArray

from vr_envs.core.chance import CHANCE, mix, seed_chance
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import bytes_at, record_at

Frame: TypeAlias = NDArray[np.int64]
Records: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.int8]
Observation: TypeAlias = NDArray[np.float32]
Record: TypeAlias = Any
"""A numpy record, passed by reference. Compiled code reads `record.field`, Python `record["field"]`."""

MAX_PLAYERS = 10
TIMED_OUT = -2  # What a Python env's step may give in place of the next.
GAME_OVER = -1
"""What `mover` returns once the game has ended."""
EVERY_SEAT = -1
NO_ACTION = np.nan

NO_VARIATE = 0
EVENT = 1
"""The variate that counts lucky events, less their chances."""
STAKE = 2
"""The variate that is a cheap value's change in a step, less that change's expectation."""
VARIATES = {"event": EVENT, "stake": STAKE}

OUTCOME = np.dtype(
    [
        ("variate", np.int64),  # Which control variate is wanted; games may skip the work for the others.
        ("discount", np.float64),
        ("reward", np.float64, MAX_PLAYERS),
        ("luck", np.float64, MAX_PLAYERS),
    ]
)

RUN = np.dtype(
    [
        ("dice", CHANCE),  # This is the game's own chance.
        ("coins", CHANCE),  # The policy's coin flips, apart so that they do not shift a stream of dice.
        ("opponent_coins", CHANCE),
        ("outcome", OUTCOME),
        ("gamma", np.float64),
        ("action", np.float64),  # What the last `choose` chose.
        ("players", np.int64),
        ("actions", np.int64),
        ("mask_offset", np.int64),
        ("mover", np.int64),
        ("key", np.int64),  # A hash of what the mover knows.
        ("seat", np.int64),  # The one player who decides, or EVERY_SEAT. An opponent moves for the rest.
        ("timed_seat", np.int64),
        ("clock", np.int64),  # It is one more than the decisions left to `timed_seat`, or 0 for no limit.
        ("random_moves", np.int64),
        ("step", np.int64),  # Decisions since a simulation began.
        ("shared_from", np.int64),  # The step at which chance switches to `shared_seed`; -1 for never.
        ("shared_seed", np.int64),
        ("keyed_by_state", np.int64),
        ("own_coins", np.int64),  # Whether `seed_run` leaves `coins` alone.
    ]
)
RUN_WORDS = RUN.itemsize // 8


@inlined
def run_of(frame: Frame) -> Record:
    return record_at(frame, 0, RUN)


@numba.njit(inline="always")  # Pasted into callers, because a `compiled` function cannot return a view.
def mask_of(frame: Frame) -> Mask:
    run = run_of(frame)
    return bytes_at(frame, run.mask_offset, run.actions)


@inlined
def pay(outcome: Record, player: int, amount: float) -> None:
    """Give `player` a reward."""
    outcome.reward[player] += outcome.discount * amount


@inlined
def pay_winners(outcome: Record, players: int, winners: int) -> None:
    """Zero-sum rewards: 1 for a sole winner, and -1 shared by the rest. `winners` has a bit for each."""
    count = 0
    for player in range(players):
        count += (winners >> player) & 1
    for player in range(players):
        pay(outcome, player, (players * ((winners >> player) & 1) / count - 1) / (players - 1))


@inlined
def add_luck(outcome: Record, player: int, amount: float) -> None:
    """Add to `player`'s control variate. Given the state and action, `amount` must have mean zero."""
    outcome.luck[player] += outcome.discount * amount


@inlined
def luck_against_rivals(luck: Floats, player: int, players: int) -> float:
    """A player's own luck less the mean of the others'."""
    if players == 1:
        return luck[player]
    everyone = 0.0
    for other in range(players):
        everyone += luck[other]
    return luck[player] - (everyone - luck[player]) / (players - 1)


@inlined
def seed_run(run: Record, seed: int, mirrored: bool, stream: bool) -> None:
    seed_chance(run.dice, mix(seed, 0), mirrored, stream)
    seed_chance(run.opponent_coins, mix(seed, 1), mirrored, stream)
    if not run.own_coins:
        seed_chance(run.coins, mix(seed, 3), mirrored, stream)


@inlined
def has_drawn(frame: Frame, seed: int) -> bool:
    """Whether a game may have drawn since `seed_run` gave it this seed. Only a stream can show it has not."""
    run = run_of(frame)
    return run.dice.stride == 0 or run.dice.seed != mix(seed, 0) or run.opponent_coins.seed != mix(seed, 1)


@inlined
def clear(values: NDArray[Any]) -> None:
    """`values[:] = 0`, which takes far longer to compile."""
    for index in range(len(values)):
        values[index] = 0


@inlined
def copy_frame(target: Frame, source: Frame) -> None:
    for index in range(len(source)):
        target[index] = source[index]
