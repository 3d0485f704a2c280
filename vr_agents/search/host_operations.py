"""`Operations` on an env that lives in Python. The search stays compiled, and calls Python for each request.

A `direct` host does nothing but copy and step. Its chance, its random moves and its rollouts are run here,
with the same numbers that a `Simulation` would draw.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.dice import write_seed
from vr_agents.search.estimates import set_coefficient
from vr_agents.search.graph import NONE
from vr_agents.search.sharing import ALIGNED, FOR_TIES, OFF, STATE, STREAM, TURN, Scenario, scenario
from vr_agents.search.tree import ROOT, Tree
from vr_envs.core.chance import mix
from vr_envs.core.compiling import calling_python, compiled, inlined
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Floats, Mask, Observation, Records, clear
from vr_envs.core.intrinsics import call_python, signed

CALLS_PYTHON = True

REQUESTS = (
    "begin",
    "show_root",
    "restart",
    "step",
    "key",
    "look",
    "show",
    "choose",
    "drew",
    "evaluate",
    "seed",
)
_BEGIN, _SHOW_ROOT, _RESTART, _STEP, _KEY, _LOOK, _SHOW, _CHOOSE, _DREW, _EVALUATE, _SEED = range(
    len(REQUESTS)
)

# How the control variate's starting coefficient is found: it is given, or fitted, or a wrapped game's own.
GIVEN, FITTED, RESCALED = range(3)
_FEWEST_SAMPLES_FOR_A_SLOPE = 6  # Beyond each action's first. With fewer, a wild slope adds noise.

SLOT = np.dtype(
    [
        ("reward", np.float64, MAX_PLAYERS),
        ("luck", np.float64, MAX_PLAYERS),
        *((name, np.int64) for name in ("opening", "shared", "own", "mirrored")),
        *((name, np.int64) for name in ("mover", "steps", "address", "drew")),
    ]
)
NOTES = np.dtype(
    [
        *((name, np.int64) for name in ("direct", "in_place", "masked", "crn", "crn_depth", "calibration")),
        *((name, np.int64) for name in ("root_mover", "root_key", "steps_left", "remembers")),
        ("outside_chance", np.int64),  # Whether the env may draw where we cannot see it.
        *((name, np.float64) for name in ("given", "games_own", "last_slope")),
        *((name, np.float64) for name in ("reward_products", "raw_squares")),  # Of wrapped and raw rewards.
    ]
)


class Host(NamedTuple):
    requests: NDArray[np.int64]  # The `id` of each one's function, which takes an int and returns one.
    notes: Records  # (1,)
    slots: Records
    state: NDArray[np.int64]  # Of a direct host's `Dice`,
    spare: NDArray[np.int64]  # as is this.
    root_mask: Mask
    mask: Mask
    features: Observation
    origin: Observation  # Taken off the features.
    paths: Records
    leaves: Records


@inlined
def slots(host: Host) -> int:
    return len(host.slots)


@inlined
def root_mover(host: Host) -> int:
    return host.notes[0].root_mover


@inlined
def begin(host: Host, tree: Tree, budget: int, forget: bool) -> None:
    notes = host.notes[0]
    tree.control[0].coefficient = notes.given
    if forget or not notes.remembers:
        notes.reward_products = notes.raw_squares = notes.last_slope = 0.0
    call_python(host.requests[_BEGIN], budget)


@inlined
def _take_features(host: Host, features: Observation) -> None:
    for index in range(len(features)):
        features[index] = host.features[index] - host.origin[index]


@inlined
def show_root(host: Host, features: Observation) -> tuple[int, bool]:
    visible = call_python(host.requests[_SHOW_ROOT], 0) != 0
    if visible:
        _take_features(host, features)
    return host.notes[0].root_key, visible


@inlined
def _seed(host: Host, seed: int) -> None:
    if host.notes[0].in_place:
        write_seed(host.state, host.spare, seed)
    else:
        call_python(host.requests[_SEED], seed)


@inlined
def restart(host: Host, tree: Tree, slot: int, chance: Scenario) -> None:
    notes, own = host.notes[0], host.slots[slot]
    own.opening, own.shared, own.own, own.mirrored = chance
    own.steps = own.address = 0
    if not notes.direct:
        own.mover = call_python(host.requests[_RESTART], slot)
        return
    _seed(host, own.opening)
    unused = host.state[0]
    own.mover = call_python(host.requests[_RESTART], own.mirrored)
    own.drew = not notes.in_place or host.state[0] != unused
    for action in range(len(host.mask)):
        host.mask[action] = host.root_mask[action]


@inlined
def mover(host: Host, slot: int) -> int:
    return host.slots[slot].mover


@inlined
def steps(host: Host, slot: int) -> int:
    return host.slots[slot].steps


@inlined
def drew(host: Host, slot: int, chance: Scenario) -> bool:
    seen = host.slots[slot].drew if host.notes[0].direct else call_python(host.requests[_DREW], slot)
    return (seen | host.notes[0].outside_chance) != 0


@inlined
def key(host: Host, slot: int) -> int:
    return call_python(host.requests[_KEY], slot)


@inlined
def look(host: Host, slot: int) -> None:
    if not host.notes[0].direct:
        call_python(host.requests[_LOOK], slot)


@inlined
def show(host: Host, slot: int, features: Observation) -> None:
    if len(features):
        call_python(host.requests[_SHOW], slot)
        _take_features(host, features)


@compiled
def _random_action(notes: Records, slots: Records, mask: Mask) -> int:
    own, crn = slots[0], notes[0].crn
    seed = own.own if crn == STREAM else own.shared if own.steps >= notes[0].crn_depth else own.opening
    coin, count = np.uint64(mix(mix(seed, FOR_TIES), own.address if crn == ALIGNED else own.steps)), 0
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
    if host.notes[0].direct:
        return _random_action(host.notes, host.slots, host.mask)
    return call_python(host.requests[_CHOOSE], slot)


@compiled
def step(host: Host, slot: int, action: int) -> None:
    """An `action` of `NONE` leaves it to the policy of a host that is not direct."""
    notes, own = host.notes[0], host.slots[slot]
    if not notes.direct:
        own.mover = call_python(host.requests[_STEP], (action + 1) * len(host.slots) + slot)
        own.steps += 1
        return
    if notes.crn != OFF and own.steps >= notes.crn_depth:
        seed = mix(own.shared, own.address if notes.crn == ALIGNED else 0)
        if notes.crn == STATE:  # Only a `Position` is direct then, and its keys are the same in any process.
            seed = mix(mix(mix(own.shared, own.steps), key(host, slot) if own.steps else 0), action)
        if notes.crn != STREAM or own.steps == notes.crn_depth:
            _seed(host, seed)
    if notes.masked:
        clear(host.mask)
    unused, last_mover = host.state[0], own.mover
    own.mover = call_python(host.requests[_STEP], action)
    own.drew |= host.state[0] != unused
    own.steps += 1
    own.address += 1 if own.mover == last_mover else TURN - own.address % TURN
    legal = 0 if notes.masked else 1
    for index in range(len(host.mask) * notes.masked):
        host.mask[index] = host.mask[index] != 0
        legal |= host.mask[index]
    if own.steps == notes.steps_left or not legal:
        own.mover = GAME_OVER


@inlined
def step_by_policy(host: Host, slot: int) -> None:
    step(host, slot, choose(host, slot) if host.notes[0].direct else NONE)


@inlined
def reward(host: Host, slot: int, player: int) -> float:
    return host.slots[slot].reward[player]


@inlined
def luck(host: Host, slot: int, player: int) -> float:
    return host.slots[slot].luck[player]


@inlined
def evaluate(host: Host, tree: Tree, batch: int) -> None:
    if not host.notes[0].direct:
        call_python(host.requests[_EVALUATE], batch)
        return
    control, own, row, weight = tree.control[0], host.slots[0], host.paths[0, host.leaves[0].depth], 1.0
    for player in range(control.players):
        row.reward[player] = row.luck[player] = 0.0
    while own.mover != GAME_OVER and own.steps < control.horizon:
        step_by_policy(host, 0)
        for player in range(control.players):
            row.reward[player] += weight * own.reward[player]
            row.luck[player] += weight * own.luck[player]
        weight *= control.gamma
    control.cut_short += own.mover != GAME_OVER


@inlined
def calibrate(host: Host, tree: Tree) -> float:
    """Fits the coefficient in the env's units, at powers of two, since that revalues the tree."""
    notes, control = host.notes[0], tree.control[0]
    if notes.calibration == GIVEN:
        return notes.given
    if control.coefficient == 0 or control.finished & (control.finished - 1) == 0:
        squares, products, spare = 0.0, 0.0, control.finished
        for arm in range(tree.nodes[ROOT].edges):
            samples = tree.edges[arm].samples
            squares, products = squares + samples.luck_squares, products + samples.cross_products
            spare -= samples.count > 0
        fits = notes.calibration == FITTED and spare >= _FEWEST_SAMPLES_FOR_A_SLOPE and squares > 0
        notes.last_slope = -products / squares if fits else notes.last_slope
        if fits or notes.raw_squares > 0:
            rescaled = notes.games_own * notes.reward_products / notes.raw_squares
            set_coefficient(tree, notes.last_slope if fits else rescaled)
    return control.coefficient if control.coefficient != 0 else notes.last_slope


@calling_python
def sample(host: Host, tree: Tree, candidate: int, first_visit: int, out: Floats) -> None:
    """The mover's returns when a direct host plays at random."""
    host.leaves[0].depth = 0
    for index in range(len(out)):
        restart(host, tree, 0, scenario(tree, candidate, first_visit + index))
        evaluate(host, tree, 1)
        out[index] = host.paths[0, 0].reward[root_mover(host)]
