"""`Operations` on an env that lives in Python. The caller stays compiled, and calls Python for each request.

When each step is seeded is decided here. A `direct` host does nothing but copy and step: its generator is
written in place, and its random moves are made here, with the numbers that any other host would draw.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.simulators.chance import STATE, TURN, address_coin, reseeds, step_seed
from vr_agents.simulators.protocol import NONE, Scenario
from vr_agents.simulators.python.dice import write_seed
from vr_envs.core.chance import mix
from vr_envs.core.frame import (
    GAME_OVER,
    MAX_PLAYERS,
    NO_VARIATE,
    TIMED_OUT,
    Floats,
    Mask,
    Observation,
    Record,
    Records,
    clear,
)
from vr_envs.jit import calling_python, compiled, inlined
from vr_envs.jit.intrinsics import call_python, copy_record, signed, try_call_at

CALLS_PYTHON = True
_OF_SIMULATIONS = ("begin", "show_root", "restart", "step", "key", "look", "show", "choose", "decide", "drew")
_BEGIN, _SHOW_ROOT, _RESTART, _STEP, _KEY, _LOOK, _SHOW, _CHOOSE, _DECIDE, _DREW = range(10)
REQUESTS = (
    *_OF_SIMULATIONS,
    "seed",
    "is_legal",
    "afterstate",
    "reset",
    "advance",
    "choose_at_root",
    "save",
    "load",
)
_SEED, _IS_LEGAL, _AFTERSTATE, _RESET, _ADVANCE, _CHOOSE_AT_ROOT, _SAVE, _LOAD = range(10, len(REQUESTS))

SLOT = np.dtype(
    [
        ("reward", np.float64, MAX_PLAYERS),
        ("luck", np.float64, MAX_PLAYERS),
        *((name, np.int64) for name in ("opening", "shared", "own", "mirrored")),  # Its scenario.
        *((name, np.int64) for name in ("seed", "coin_seed", "coin_address")),  # Of the coming step.
        *((name, np.int64) for name in ("mover", "steps", "address", "drew", "timed_out")),
    ]
)
HOST = np.dtype(
    [
        *(
            (name, np.int64)
            for name in ("direct", "in_place", "masked", "root_mover", "root_key", "steps_left")
        ),
        ("at_random", np.int64),  # Whether a direct host's rollouts are random, and so are played here.
        ("seat", np.int64),  # For `reset`.
        ("outside_chance", np.int64),  # Whether the env may draw where we cannot see it.
        *((name, np.float64) for name in ("reward_products", "raw_squares")),  # Of wrapped and raw rewards.
    ]
)


class Host(NamedTuple):
    config: Records  # (1,)
    requests: NDArray[np.int64]  # The `id` of each one's function, which takes an int and returns one.
    about: Records  # (1,)
    slots: Records
    state: NDArray[np.int64]  # The state of a direct host's `Dice`.
    spare: NDArray[np.int64]  # The half word that those dice have left over.
    root_mask: Mask
    mask: Mask
    actions: Floats  # (rows, parts), with no rows where actions are listed
    features: Observation
    origin: Observation  # Taken off the features.
    natives: NDArray[np.int64]  # (requests, 2): where compiled code answers one, its address and own number.
    context: NDArray[np.int64]  # What that code takes. It holds the answer, and then 0 if that stands.


@inlined
def _ask(host: Host, request: int, argument: int) -> int:
    if host.natives[request, 0]:
        try_call_at(host.natives[request, 0], (host.context, host.natives[request, 1], signed(argument)))
        if host.context[1] == 0:
            return host.context[0]
    return call_python(host.requests[request], argument)


@inlined
def slots(host: Host) -> int:
    return len(host.slots)


@inlined
def root_mover(host: Host) -> int:
    return host.about[0].root_mover


@inlined
def begin(host: Host, seed: int, forget: bool) -> None:
    if forget:
        host.about[0].reward_products = host.about[0].raw_squares = 0.0
    _ask(host, _BEGIN, seed)


@inlined
def _take_features(host: Host, features: Observation) -> None:
    for index in range(len(features)):
        features[index] = host.features[index] - host.origin[index]


@inlined
def show_root(host: Host, features: Observation) -> tuple[int, bool]:
    visible = _ask(host, _SHOW_ROOT, 0) != 0
    if visible:
        _take_features(host, features)
    return host.about[0].root_key, visible


@inlined
def _seed(host: Host, slot: int, seed: int) -> None:
    if host.about[0].in_place & host.about[0].direct:
        write_seed(host.state, host.spare, seed)
    else:
        host.slots[slot].seed = seed
        _ask(host, _SEED, slot)


@calling_python
def restart(host: Host, slot: int, chance: Scenario) -> None:
    about, own = host.about[0], host.slots[slot]
    own.opening, own.shared, own.own, own.mirrored = chance
    own.steps = own.address = 0
    address_coin(host.config[0], own)
    if not about.direct:
        own.mover = _ask(host, _RESTART, slot)
        return
    _seed(host, slot, own.opening)
    unused = host.state[0]
    own.mover = _ask(host, _RESTART, own.mirrored)
    own.drew = not about.in_place or host.state[0] != unused
    for action in range(len(host.mask)):
        host.mask[action] = host.root_mask[action]


@inlined
def save(host: Host, states: tuple[Records, Mask], row: int) -> None:
    copy_record(states[0][row], host.slots[0])
    for action in range(len(host.mask)):
        states[1][row, action] = host.mask[action]
    call_python(host.requests[_SAVE], row)


@inlined
def load(host: Host, states: tuple[Records, Mask], row: int) -> None:
    copy_record(host.slots[0], states[0][row])
    for action in range(len(host.mask)):
        host.mask[action] = states[1][row, action]
    call_python(host.requests[_LOAD], row)


@inlined
def mover(host: Host, slot: int) -> int:
    return host.slots[slot].mover


@inlined
def steps(host: Host, slot: int) -> int:
    return host.slots[slot].steps


@inlined
def drew(host: Host, slot: int, chance: Scenario) -> bool:
    seen = host.slots[slot].drew if host.about[0].direct else _ask(host, _DREW, slot)
    return (seen | host.about[0].outside_chance) != 0


@inlined
def key(host: Host, slot: int) -> int:
    return _ask(host, _KEY, slot)


@inlined
def look(host: Host, slot: int) -> None:
    if not host.about[0].direct:
        _ask(host, _LOOK, slot)


@inlined
def show(host: Host, slot: int, features: Observation) -> None:
    if len(features):
        _ask(host, _SHOW, slot)
        _take_features(host, features)


@inlined
def _random_action(own: Record, mask: Mask, masked: bool) -> int:
    coin, count = np.uint64(mix(own.coin_seed, own.coin_address)), 0
    if not masked:
        return signed(coin % np.uint64(len(mask)))
    for action in range(len(mask)):
        count += mask[action]
    skip = signed(coin % np.uint64(count))
    for action in range(len(mask)):
        skip -= mask[action]
        if skip < 0:
            break
    return action


@inlined
def choose(host: Host, slot: int) -> int:
    if host.about[0].at_random:
        return _random_action(host.slots[0], host.mask, host.about[0].masked != 0)
    return _ask(host, _CHOOSE, slot)


@inlined
def is_legal(host: Host, slot: int) -> bool:
    return _ask(host, _IS_LEGAL, slot) != 0


@inlined
def timed_out(host: Host, slot: int) -> bool:
    return host.slots[slot].timed_out != 0


@compiled
def step(host: Host, slot: int, action: int) -> None:
    """An `action` of `NONE` leaves it to the policy of a host that is not direct."""
    config, about, own = host.config[0], host.about[0], host.slots[slot]
    request = action if about.direct else (action + 1) * len(host.slots) + slot
    if reseeds(config, own):
        state = 0
        if config.crn == STATE:
            state = key(host, slot) if own.steps else 0
            if action == NONE or len(host.actions):
                action = _ask(host, _DECIDE, request)
        _seed(host, slot, step_seed(config, own, state, action))
    if about.masked:
        clear(host.mask)
    unused, last_mover = host.state[0], own.mover
    mover = _ask(host, _STEP, request)
    own.mover, own.timed_out = max(mover, GAME_OVER), mover == TIMED_OUT
    own.drew |= host.state[0] != unused
    own.steps += 1
    own.address += 1 if own.mover == last_mover else TURN - own.address % TURN
    address_coin(config, own)
    legal = 0 if about.masked else 1
    for index in range(len(host.mask) * about.masked):
        host.mask[index] = host.mask[index] != 0
        legal |= host.mask[index]
    if (own.steps == about.steps_left and about.direct) or not legal:
        own.mover = GAME_OVER


@inlined
def step_by_policy(host: Host, slot: int) -> None:
    step(host, slot, choose(host, slot) if host.about[0].direct else NONE)


@inlined
def play_out(host: Host) -> bool:
    return False


@inlined
def reward(host: Host, slot: int, player: int) -> float:
    return host.slots[slot].reward[player]


@inlined
def luck(host: Host, slot: int, player: int) -> float:
    return 0.0 if host.config[0].variate == NO_VARIATE else host.slots[slot].luck[player]


@inlined
def reward_scale(host: Host) -> float:
    about = host.about[0]
    return about.reward_products / about.raw_squares if about.raw_squares > 0 else math.nan


@inlined
def afterstate(host: Host, action: int, features: Observation) -> bool:
    goes_on = _ask(host, _AFTERSTATE, action) != 0
    _take_features(host, features)
    return goes_on


@inlined
def reset(host: Host, starts: int, seed: int, seat: int) -> None:
    host.about[0].seat, host.slots[0].timed_out = seat, False
    host.about[0].root_mover = max(_ask(host, _RESET, seed), GAME_OVER)


@inlined
def advance(host: Host, action: int) -> None:
    mover = _ask(host, _ADVANCE, action)
    host.about[0].root_mover, host.slots[0].timed_out = max(mover, GAME_OVER), mover == TIMED_OUT


@inlined
def choose_at_root(host: Host, seed: int) -> int:
    return _ask(host, _CHOOSE_AT_ROOT, seed)


@inlined
def call(host: Host, function: int, argument: int) -> int:
    return call_python(function, argument)
