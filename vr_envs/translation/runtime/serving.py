"""The compiled requests through which a simulator steps a translated env.

`link` makes `serve` and `follow` again for each translation, whose functions then stand in for the
placeholders here. It also makes `act` for the original env, in Python. A `Buffers` holds the simulator's own
arrays.
"""

from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types

from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, TIMED_OUT
from vr_envs.jit.allocating import borrowed, held_at, hold, new, register, register_jitable
from vr_envs.jit.intrinsics import call_at
from vr_envs.spaces.actions import MOST_DRAWS, moving_share
from vr_envs.translation.runtime.arithmetic import DEPTH, DUE, GIVEN_UP
from vr_envs.translation.runtime.draws import COUNTS, DREW, MIRRORED, SEED
from vr_envs.translation.runtime.standins import as_float, flatten, size_of, write_all

RESTART, STEP, ADVANCE, KEY, SHOW, SHOW_ROOT, IS_LEGAL, CHOOSE, CHOOSE_AT_ROOT, DECIDE = range(1, 11)
COPY, OBSERVE = 11, 12  # Their argument is the address of a state.
LOOKING = (KEY, SHOW, SHOW_ROOT)
# The words of a context. A request's argument says which state, where that may be either: `AT_ROOT` or 0.
RESULT, OUTCOME, BUFFERS, SIMULATED, REAL, RULE, SERVE, UNTIL_CHECK, CHECKS_RULE, CONTEXT_WORDS = range(10)
DONE, DUE_FOR_CHECK, UNFINISHED = range(3)  # The outcomes. After either of the last two, Python is asked.
AT_ROOT = -1
# A state's `out` has these, then its observation's numbers, and then its mask's.
REWARD, LUCK, ENDING, VISIBLE, HEADER = range(5)
DEFERRED = 2  # From this on, `VISIBLE` says which observation is still to be built.
# A state's `status`: how many moves its log has, whether those began at the root, and whether it now lives
# in Python alone.
MOVES, RESTARTED, IN_PYTHON, STATUS_WORDS = range(4)
# A row of its log has these, and then the action's numbers. A float cannot hold all of a seed.
SEED_HIGH, SEED_LOW, PAID, MOVE_HEADER = range(4)
_moving_share = register_jitable(moving_share)

_FLOATS, _WORDS, _MASK = types.float64[::1], types.int64[::1], types.int8[::1]
BUFFER_FIELDS = {
    "dice": _WORDS,  # The first is the coming step's seed.
    "gains": _FLOATS,  # Takes the reward first, and the luck last.
    "drew": _WORDS,
    "coins": _WORDS,  # The seed and the address of a random choice.
    "mask": _MASK,
    "root_mask": _MASK,
    "features": types.float32[::1],
    "origin": _FLOATS,
    # A row has each action's numbers. Where actions are in parts, the first is free.
    "rows": types.float64[:, ::1],
    "lows": _FLOATS,  # These describe each part, as in `ActionParts`.
    "highs": _FLOATS,
    "levels": _WORDS,
    "starts": _WORDS,
    "listed": types.boolean,
    "chosen": _FLOATS,  # A rule's action is written here.
    "shown": types.int64,  # The features begin here among the observation's numbers.
}
STATE_FIELDS = {"numbers": types.int64, "marks": types.CPointer(types.int32)}
STATE_FIELDS |= {"chance": _WORDS, "status": _WORDS, "out": _FLOATS, "log": _FLOATS}


@register
class BuffersType(types.StructRef):
    pass


Buffers = BuffersType(list(BUFFER_FIELDS.items()))
State: Any = None
step = observe = masks = is_legal = copy_state = rule = HAS_CONSTRAINT = State


@register_jitable
def new_buffers(values: Any) -> Any:
    buffers = new(Buffers)
    buffers.dice, buffers.gains, buffers.drew = borrowed(values[0]), borrowed(values[1]), borrowed(values[2])
    buffers.coins, buffers.mask, buffers.root_mask = (
        borrowed(values[3]),
        borrowed(values[4]),
        borrowed(values[5]),
    )
    buffers.features, buffers.origin, buffers.rows = (
        borrowed(values[6]),
        borrowed(values[7]),
        borrowed(values[8]),
    )
    buffers.lows, buffers.highs, buffers.levels = (
        borrowed(values[9]),
        borrowed(values[10]),
        borrowed(values[11]),
    )
    buffers.starts, buffers.listed = borrowed(values[12]), values[13]
    buffers.chosen, buffers.shown = borrowed(values[14]), values[15]
    return hold(buffers)


@register_jitable
def tell_observation(state: Any, observation: Any) -> None:
    out = state.out
    write_all(out[HEADER : HEADER + state.numbers], observation)
    out[VISIBLE] = 1


@register_jitable
def tell_step_unseen(state: Any, observer: int, reward: Any, terminated: Any, truncated: Any) -> None:
    out = state.out
    out[REWARD], out[ENDING] = as_float(reward), GAME_OVER if terminated else TIMED_OUT if truncated else 0
    out[VISIBLE] = DEFERRED + observer


@register_jitable
def tell_step(state: Any, observation: Any, reward: Any, terminated: Any, truncated: Any) -> None:
    tell_step_unseen(state, 0, reward, terminated, truncated)
    tell_observation(state, observation)


@register_jitable
def tell_mask(state: Any, mask: Any) -> Any:
    write_all(state.out[HEADER + state.numbers :], mask)
    return mask


@register_jitable
def narrow_mask(state: Any, mask: Any) -> None:
    own = state.out[HEADER + state.numbers :]
    write_all(other := np.empty(len(own)), mask)
    for at in range(len(own)):
        own[at] = own[at] and other[at]


@register_jitable
def allow_all(state: Any) -> None:
    out = state.out
    for at in range(HEADER + state.numbers, len(out)):
        out[at] = 1


@register_jitable
def tell_luck(state: Any, luck: Any) -> Any:
    state.out[LUCK] = as_float(luck)
    return luck


@register_jitable
def _obeys(buffers: Any, mask: Any, numbers: Any) -> bool:
    """`mask` has an entry for each level of each part, or only one."""
    for part in range(len(numbers) if len(mask) > 1 else 0):
        if (
            buffers.starts[part] >= 0
            and not mask[buffers.starts[part] + int(numbers[part] - buffers.lows[part])]
        ):
            return False
    return True


def look(buffers: Any, state: Any, out: Any) -> None:
    """Write its mask in the simulator's form."""
    masks(state)
    own = state.out[HEADER + state.numbers :]
    joined = buffers.listed and len(buffers.lows) > 1 and len(own) == buffers.levels.sum()
    if not (len(own) in (0, len(out)) or joined):
        raise ValueError("a mask must have an entry for each value of each part")
    for at in range(len(out)):
        if len(own) == len(out) and not joined:
            out[at] = own[at] != 0
        else:
            out[at] = len(own) == 0 or _obeys(buffers, own, buffers.rows[at])
        if HAS_CONSTRAINT and buffers.listed and out[at]:
            out[at] = is_legal(state, buffers.rows[at])


def take_step(state: Any, numbers: Any, seed: int) -> None:
    chance, out = state.chance, state.out
    if chance[SEED] != seed:
        chance[SEED] = seed
        for at in range(COUNTS, len(chance)):
            chance[at] = 0
    chance[DREW] = out[LUCK] = 0
    step(state, numbers)
    if not abs(out[REWARD]) + abs(out[LUCK]) < np.inf:
        raise ValueError("a reward or a control variate is not finite")


@register_jitable
def _log_move(state: Any, numbers: Any) -> None:
    """Log the move, so that Python can take the same steps."""
    width, seed = MOVE_HEADER + len(numbers), state.chance[SEED]
    start = state.status[MOVES] * width
    if start + width > len(state.log):
        longer = np.empty(2 * start + 64 * width)
        for at in range(start):
            longer[at] = state.log[at]
        state.log = longer
    log = state.log
    log[start + SEED_HIGH], log[start + SEED_LOW] = seed >> 32, seed & 0xFFFFFFFF
    log[start + PAID] = state.out[REWARD]
    for at in range(len(numbers)):
        log[start + MOVE_HEADER + at] = numbers[at]
    state.status[MOVES] += 1


@register_jitable
def _draw_parts(buffers: Any, mask: Any, seed: int, share: float) -> None:
    """Draw an action into the first row.

    About `share` of the parts take any allowed value, and the others rest.
    """
    for part in range(len(buffers.lows)):
        bits = mix(seed, part)
        low = buffers.lows[part]
        levels = buffers.levels[part]
        start = buffers.starts[part]
        unit, moves = (bits & 0xFFFFFFFF) / 2.0**32, (bits >> 32 & 0xFFFFFF) < share * 2.0**24
        value = low + np.floor(unit * levels) if levels else low + unit * (buffers.highs[part] - low)
        value = value if moves else min(max(0.0, low), buffers.highs[part])
        if len(mask) > 1 and start >= 0 and not mask[start + int(value - low)]:
            allowed = np.nonzero(mask[start : start + levels])[0]
            value = low + allowed[(mix(bits, 0) & 0xFFFFFFFF) * moves % len(allowed)]
        buffers.rows[0, part] = value


@register_jitable
def is_at_root(request: int, argument: int) -> bool:
    return request in (ADVANCE, SHOW_ROOT) or (argument == AT_ROOT and request != STEP)


def act(buffers: Any, state: Any, mask: Any, request: int, argument: int) -> int:
    """Answer one of the requests that run the env's own code."""
    if request in (STEP, ADVANCE):
        take_step(
            state,
            buffers.rows[argument],
            mix(state.chance[SEED], 0) if request == ADVANCE else buffers.dice[0],
        )
        out = state.out
        buffers.gains[0], buffers.gains[-1] = out[REWARD], out[LUCK]
        buffers.drew[0] |= state.chance[DREW]
        if not out[ENDING] and (len(out) > HEADER + state.numbers or HAS_CONSTRAINT):
            look(buffers, state, mask)
        return int(out[ENDING])
    for attempt in range(MOST_DRAWS):
        if request == CHOOSE:
            _draw_parts(
                buffers, mask, mix(mix(buffers.coins[0], buffers.coins[1]), attempt), _moving_share(attempt)
            )
        legal = is_legal(state, buffers.rows[0])
        if legal or request == IS_LEGAL:
            return 1 if legal and request == IS_LEGAL else 0
    raise ValueError("is_legal allowed none of the actions that were tried")


def serve(context: Any, request: int, argument: int) -> None:
    buffers, result, at_root = held_at(Buffers, context[BUFFERS]), 0, is_at_root(request, argument)
    state = held_at(State, argument if request == OBSERVE else context[REAL if at_root else SIMULATED])
    mask = buffers.root_mask if at_root else buffers.mask
    state.marks[DUE] = state.marks[DEPTH] = 0
    if request in LOOKING or request == OBSERVE:
        if state.out[VISIBLE] >= DEFERRED and state.marks[GIVEN_UP]:
            return
    elif request == DECIDE:  # The key of an action in parts.
        for word in buffers.rows[argument].view(np.int64):
            result = mix(result, word)
    elif request == COPY:
        source = held_at(State, argument)
        copy_state(state, source)
        state.log = source.log.copy()
    elif request == RESTART:
        root = held_at(State, context[REAL])
        if root.status[IN_PYTHON] or state.marks[GIVEN_UP]:
            return
        copy_state(state, root)
        state.status[MOVES], state.status[RESTARTED], state.status[IN_PYTHON] = 0, 1, 0
        state.chance[SEED], state.chance[MIRRORED] = ~buffers.dice[0], argument
    elif state.status[IN_PYTHON] or state.marks[GIVEN_UP]:
        return
    else:
        result = act(buffers, state, mask, request, argument)
    # A rule reads every observation, and cannot ask for it.
    if state.out[VISIBLE] >= DEFERRED and (request in LOOKING or request == OBSERVE or context[RULE]):
        observe(state, int(state.out[VISIBLE]) - DEFERRED)
    if request in (STEP, ADVANCE):
        _log_move(state, buffers.rows[argument])
        context[UNTIL_CHECK] -= 1
        state.marks[DUE] |= context[UNTIL_CHECK] <= 0
    elif request == KEY:
        for word in state.out[HEADER : HEADER + state.numbers].view(np.int64):
            result = mix(result, word)
        for allowed in mask:
            result = (result * 31 + allowed) & (2**57 - 1)
    elif request in (SHOW, SHOW_ROOT):
        for at in range(len(buffers.features)):
            buffers.features[at] = state.out[HEADER + buffers.shown + at] - buffers.origin[at]
        result = 1
    context[RESULT], context[OUTCOME] = result, DUE_FOR_CHECK if state.marks[DUE] else DONE


def follow(context: Any, request: int, argument: int) -> None:
    """`serve` for a rule, whose `State` is its own. It gives the action, or -1 if there is no observation."""
    buffers, own = held_at(Buffers, context[BUFFERS]), held_at(State, context[RULE])
    argument = AT_ROOT if request == CHOOSE_AT_ROOT else argument
    # Every `State` begins alike, so the env's can be read as one of these.
    out, index = held_at(State, context[REAL if argument == AT_ROOT else SIMULATED]).out, 0
    mask, numbers = buffers.root_mask if argument == AT_ROOT else buffers.mask, buffers.chosen
    if not out[VISIBLE]:
        context[RESULT], context[OUTCOME] = -1, DONE
        return
    if own.marks[GIVEN_UP] or own.status[IN_PYTHON]:
        return
    own.marks[DUE], own.marks[DEPTH] = context[CHECKS_RULE] != 0, 0
    action = rule(own, out[HEADER:], mask)
    legal = size_of(action) == len(numbers) and flatten(numbers, np.int64(0), action) > 0
    for part in range(len(numbers) if legal else 0):
        value = numbers[part]
        slack = 1e-6 * (buffers.highs[part] - buffers.lows[part]) * (buffers.levels[part] == 0)
        legal &= buffers.lows[part] - slack <= value <= buffers.highs[part] + slack and (
            value == np.floor(value) or not buffers.levels[part]
        )
        index = index * buffers.levels[part] + int(value - buffers.lows[part]) if buffers.listed else 0
    if legal and not buffers.listed:
        for part in range(len(numbers)):
            buffers.rows[0, part] = numbers[part]
        call_at(context[SERVE], (context, np.int64(IS_LEGAL), argument))
        answered, context[OUTCOME] = context[OUTCOME] == DONE, UNFINISHED
        if not answered:
            return
    if not (
        legal
        and (mask[index] != 0 if buffers.listed else _obeys(buffers, mask, numbers) and context[RESULT] != 0)
    ):
        raise ValueError("the rule chose an action that is not legal")
    context[RESULT], context[OUTCOME] = index, DUE_FOR_CHECK if own.marks[DUE] else DONE


def link(own: dict[str, Any], compiles: bool = True) -> dict[str, Any]:
    """This module's functions with a translation's `own` names. Cached code is linked by name."""
    scope = globals() | {
        key: own[key]
        for key in ("State", "step", "observe", "masks", "is_legal", "copy_state", "rule", "HAS_CONSTRAINT")
        if key in own
    }
    for function in (look, take_step, act, serve, follow):
        twin = FunctionType(function.__code__, scope)
        twin.__qualname__ = f"{own.get('__name__')}_{function.__name__}"
        scope[function.__name__] = numba.njit(twin, boundscheck=True, forceinline=True) if compiles else twin
    return scope
