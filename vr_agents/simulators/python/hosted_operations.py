"""The `Operations` of an env that lives in Python. The caller stays compiled, and makes requests of Python.

When each step is seeded is decided here. A `direct` host does nothing but copy and step: its generator is
written in place, and its random moves are made here, with the numbers that any other host would draw.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.simulators.chance import STATE, TURN, address_coin, reseeds, step_seed
from vr_agents.simulators.protocol import AT_ROOT, BY_POLICY, Scenario, Status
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
_OF_SLOTS = ("restart", "seed", "step", "decide", "choose", "show", "look", "key", "drew", "is_legal")
_RESTART, _SEED, _STEP, _DECIDE, _CHOOSE, _SHOW, _LOOK, _KEY, _DREW, _IS_LEGAL = range(len(_OF_SLOTS))
REQUESTS = (
    *_OF_SLOTS,
    "save",
    "load",
    "reset",
    "advance",
    "recopy",
    "choose_at_root",
    "show_root",
    "afterstate",
)
_SAVE, _LOAD, _RESET, _ADVANCE, _RECOPY, _CHOOSE_AT_ROOT, _SHOW_ROOT, _AFTERSTATE = range(
    len(_OF_SLOTS), len(REQUESTS)
)

SLOT = np.dtype(
    [
        ("reward", np.float64, MAX_PLAYERS),
        ("luck", np.float64, MAX_PLAYERS),
        # These make up its scenario.
        *((name, np.int64) for name in ("opening", "shared", "own", "mirrored")),
        *((name, np.int64) for name in ("seed", "coin_seed", "coin_address")),  # These seed the coming step.
        *((name, np.int64) for name in ("mover", "steps", "address", "drew", "timed_out")),
    ]
)
HOST = np.dtype(
    [
        *((name, np.int64) for name in ("direct", "in_place", "masked", "root_key", "steps_left")),
        ("moved", np.int64),  # Whether a real episode has gone on since Python prepared to copy it.
        ("at_random", np.int64),  # Whether a direct host's rollouts are random, and so are played here.
        ("seat", np.int64),  # `reset` seats the learner here.
        ("outside_chance", np.int64),  # Whether the env may draw where we cannot see it.
    ]
)


class Host(NamedTuple):
    config: Records  # (1,)
    requests: NDArray[np.int64]  # The `id` of each one's function, which takes an int and returns one.
    about: Records  # (1,)
    slots: Records  # The last is the root's.
    state: NDArray[np.int64]  # The state of a direct host's `Dice`.
    spare: NDArray[np.int64]  # The half word that those dice have left over.
    root_mask: Mask
    mask: Mask
    actions: Floats  # (rows, parts), with no rows where actions are listed
    features: Observation
    origin: Observation  # It is taken off the features.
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
def _take_features(host: Host, features: Observation) -> None:
    for index in range(len(features)):
        features[index] = host.features[index] - host.origin[index]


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
    if about.moved:
        about.moved = _ask(host, _RECOPY, 0)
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
def status(host: Host, slot: int) -> Status:
    own = host.slots[slot]
    return Status(own.mover, own.steps, own.timed_out != 0)


@inlined
def outcome(host: Host, slot: int) -> Record:
    return host.slots[slot]


@inlined
def drew(host: Host, slot: int, chance: Scenario) -> bool:
    seen = host.slots[slot].drew if host.about[0].direct else _ask(host, _DREW, slot)
    return (seen | host.about[0].outside_chance) != 0


@inlined
def key(host: Host, slot: int) -> int:
    return host.about[0].root_key if slot == AT_ROOT else _ask(host, _KEY, slot)


@inlined
def look(host: Host, slot: int) -> None:
    if not host.about[0].direct:
        _ask(host, _LOOK, slot)


@inlined
def show(host: Host, slot: int, features: Observation) -> bool:
    if slot == AT_ROOT:
        if not _ask(host, _SHOW_ROOT, 0):
            return False
    elif len(features):
        _ask(host, _SHOW, slot)
    _take_features(host, features)
    return True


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
def choose(host: Host, slot: int, seed: int) -> int:
    if slot == AT_ROOT:
        return _ask(host, _CHOOSE_AT_ROOT, seed)
    if host.about[0].at_random:
        return _random_action(host.slots[0], host.mask, host.about[0].masked != 0)
    return _ask(host, _CHOOSE, slot)


@inlined
def is_legal(host: Host, slot: int) -> bool:
    return _ask(host, _IS_LEGAL, slot) != 0


@inlined
def step(host: Host, slot: int, action: int) -> None:
    if slot == AT_ROOT:
        _follow_root(host, _ask(host, _ADVANCE, action))
    else:
        _step_copy(host, slot, action)


@inlined
def reset(host: Host, seed: int, seat: int) -> None:
    host.about[0].seat = seat
    _follow_root(host, _ask(host, _RESET, seed))


@inlined
def _follow_root(host: Host, mover: int) -> None:
    """Python has written a real step's rewards in slot 0."""
    root = host.slots[AT_ROOT]
    root.mover, root.timed_out = max(mover, GAME_OVER), mover == TIMED_OUT
    for player in range(host.config[0].players):
        root.reward[player] = host.slots[0].reward[player]


@compiled
def _step_copy(host: Host, slot: int, action: int) -> None:
    """A host that is not direct asks its own policy, within the step."""
    config, about, own = host.config[0], host.about[0], host.slots[slot]
    if action < 0:
        action = choose(host, slot, 0) if about.direct else BY_POLICY
    request = action if about.direct else (action + 1) * config.slots + slot
    if reseeds(config, own):
        state = 0
        if config.crn == STATE:
            state = key(host, slot) if own.steps else 0
            if action == BY_POLICY or len(host.actions):
                action = _ask(host, _DECIDE, request)
        _seed(host, slot, step_seed(config, own, state, action))
    if about.masked:
        clear(host.mask)
    unused, last_mover = host.state[0], own.mover
    mover = _ask(host, _STEP, request)
    own.mover, own.timed_out = max(mover, GAME_OVER), mover == TIMED_OUT
    own.drew |= host.state[0] != unused
    for player in range(config.players * (config.variate == NO_VARIATE)):
        own.luck[player] = 0.0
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
def afterstate(host: Host, action: int, features: Observation) -> bool:
    goes_on = _ask(host, _AFTERSTATE, action) != 0
    _take_features(host, features)
    return goes_on
