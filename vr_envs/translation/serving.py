"""The compiled requests through which a simulator steps a translated env.

`link` compiles `serve` and `follow` again for each translation, whose functions then stand in for the
placeholders here. A `Desk` holds the simulator's own arrays.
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
from vr_envs.translation.draws import COUNTS, DREW, MIRRORED, SEED
from vr_envs.translation.standins import as_float, flatten, size_of, write_all

RESTART, STEP, ADVANCE, KEY, SHOW, SHOW_ROOT, IS_LEGAL, CHOOSE, CHOOSE_AT_ROOT, LINE = range(1, 11)
# The words of a context. A request's argument says which state, where that may be either: `AT_ROOT` or 0.
RESULT, DESK, SIMULATED, REAL, RULE, SERVE, CONTEXT_WORDS = range(7)
AT_ROOT = -1
# A state's `out` has these, then its observation's numbers, and then its mask's.
REWARD, LUCK, ENDING, VISIBLE, HEADER = range(5)
_MOST_DRAWS = 2000

_FLOATS, _WORDS, _MASK = types.float64[::1], types.int64[::1], types.int8[::1]
DESK_FIELDS = {
    "dice": _WORDS,  # The first is the coming step's seed.
    "gains": _FLOATS,  # Takes the reward first, and the luck last.
    "drew": _WORDS,
    "coins": _WORDS,  # The seed and the address of a random choice.
    "mask": _MASK,
    "root_mask": _MASK,
    "features": types.float32[::1],
    "origin": _FLOATS,
    "rows": types.float64[:, ::1],  # Each action's numbers. Where actions are in parts, the first is free.
    "lows": _FLOATS,  # Of each part, as in `ActionParts`.
    "highs": _FLOATS,
    "levels": _WORDS,
    "starts": _WORDS,
    "listed": types.boolean,
    "chosen": _FLOATS,  # Room for a rule's action.
    "shown": types.int64,  # Where the features begin among the observation's numbers.
}
STATE_FIELDS = {"line": types.int64, "numbers": types.int64, "chance": _WORDS, "out": _FLOATS}


@register
class DeskType(types.StructRef):
    pass


Desk = DeskType(list(DESK_FIELDS.items()))
State: Any = None
step = masks = is_legal = copy_state = rule = HAS_CONSTRAINT = State


@register_jitable
def new_desk(values: Any) -> Any:
    desk = new(Desk)
    desk.dice, desk.gains, desk.drew = borrowed(values[0]), borrowed(values[1]), borrowed(values[2])
    desk.coins, desk.mask, desk.root_mask = borrowed(values[3]), borrowed(values[4]), borrowed(values[5])
    desk.features, desk.origin, desk.rows = borrowed(values[6]), borrowed(values[7]), borrowed(values[8])
    desk.lows, desk.highs, desk.levels = borrowed(values[9]), borrowed(values[10]), borrowed(values[11])
    desk.starts, desk.listed = borrowed(values[12]), values[13]
    desk.chosen, desk.shown = borrowed(values[14]), values[15]
    return hold(desk)


@register_jitable
def tell_step(state: Any, observation: Any, reward: Any, terminated: Any, truncated: Any) -> None:
    out = state.out
    write_all(out[HEADER : HEADER + state.numbers], observation)
    out[REWARD], out[ENDING], out[VISIBLE] = (
        as_float(reward),
        GAME_OVER if terminated else TIMED_OUT if truncated else 0,
        1,
    )


@register_jitable
def tell_mask(state: Any, mask: Any) -> Any:
    write_all(state.out[HEADER + state.numbers :], mask)
    return mask


@register_jitable
def tell_luck(state: Any, luck: Any) -> None:
    state.out[LUCK] = as_float(luck)


@register_jitable
def _obeys(desk: Any, mask: Any, numbers: Any) -> bool:
    """`mask` has an entry for each level of each part, or only one."""
    for part in range(len(numbers) if len(mask) > 1 else 0):
        if desk.starts[part] >= 0 and not mask[desk.starts[part] + int(numbers[part] - desk.lows[part])]:
            return False
    return True


def _look(desk: Any, state: Any, out: Any) -> None:
    """Write its mask in the simulator's form."""
    masks(state)
    own = state.out[HEADER + state.numbers :]
    joined = desk.listed and len(desk.lows) > 1 and len(own) == desk.levels.sum()
    if not (len(own) in (0, len(out)) or joined):
        raise ValueError("a mask must have an entry for each value of each part")
    for at in range(len(out)):
        if len(own) == len(out) and not joined:
            out[at] = own[at] != 0
        else:
            out[at] = len(own) == 0 or _obeys(desk, own, desk.rows[at])
        if HAS_CONSTRAINT and desk.listed and out[at]:
            out[at] = is_legal(state, desk.rows[at])


def _step(desk: Any, state: Any, action: int, mask: Any, seed: int) -> int:
    chance, out = state.chance, state.out
    if chance[SEED] != seed:
        chance[SEED] = seed
        for at in range(COUNTS, len(chance)):
            chance[at] = 0
    chance[DREW] = out[LUCK] = 0
    step(state, desk.rows[action])
    if not abs(out[REWARD]) + abs(out[LUCK]) < np.inf:
        raise ValueError("a reward or a control variate is not finite")
    desk.gains[0], desk.gains[-1] = out[REWARD], out[LUCK]
    desk.drew[0] |= chance[DREW]
    if not out[ENDING] and (len(out) > HEADER + state.numbers or HAS_CONSTRAINT):
        _look(desk, state, mask)
    return int(out[ENDING])


@register_jitable
def _draw_parts(desk: Any, mask: Any, seed: int, share: float) -> None:
    """Into the first row. About `share` of the parts take any allowed value, and the others rest."""
    for part in range(len(desk.lows)):
        bits, low, levels, start = mix(seed, part), desk.lows[part], desk.levels[part], desk.starts[part]
        unit, moves = (bits & 0xFFFFFFFF) / 2.0**32, (bits >> 32 & 0xFFFFFF) < share * 2.0**24
        value = low + np.floor(unit * levels) if levels else low + unit * (desk.highs[part] - low)
        value = value if moves else min(max(0.0, low), desk.highs[part])
        if len(mask) > 1 and start >= 0 and not mask[start + int(value - low)]:
            allowed = np.nonzero(mask[start : start + levels])[0]
            value = low + allowed[(mix(bits, 0) & 0xFFFFFFFF) * moves % len(allowed)]
        desk.rows[0, part] = value


def serve(context: Any, request: int, argument: int) -> None:
    desk, result = held_at(Desk, context[DESK]), 0
    at_root = request in (ADVANCE, SHOW_ROOT) or (argument == AT_ROOT and request != STEP)
    state, mask = (
        held_at(State, context[REAL if at_root else SIMULATED]),
        desk.root_mask if at_root else desk.mask,
    )
    if request == RESTART:
        copy_state(state, held_at(State, context[REAL]))
        state.chance[SEED], state.chance[MIRRORED] = ~desk.dice[0], argument
    elif request in (STEP, ADVANCE):
        result = _step(desk, state, argument, mask, mix(state.chance[SEED], 0) if at_root else desk.dice[0])
    elif request == KEY:
        for word in state.out[HEADER : HEADER + state.numbers].view(np.int64):
            result = mix(result, word)
        for allowed in mask:
            result = (result * 31 + allowed) & (2**57 - 1)
    elif request in (SHOW, SHOW_ROOT):
        for at in range(len(desk.features)):
            desk.features[at] = state.out[HEADER + desk.shown + at] - desk.origin[at]
        result = 1
    elif request == IS_LEGAL:
        result = 1 if is_legal(state, desk.rows[0]) else 0
    elif request == LINE:
        result = state.line
    else:
        for attempt in range(_MOST_DRAWS + 1):
            share = 1.0 if attempt < 4 or attempt % 8 == 0 else 0.75 ** (attempt % 32 - 2)
            _draw_parts(desk, mask, mix(mix(desk.coins[0], desk.coins[1]), attempt), share)
            if is_legal(state, desk.rows[0]):
                break
            if attempt == _MOST_DRAWS:
                raise ValueError("is_legal allowed none of the actions that were tried")
    context[RESULT] = result


def follow(context: Any, request: int, argument: int) -> None:
    """`serve` for a rule, whose `State` is its own. It gives the action, or -1 if there is no observation."""
    desk, own = held_at(Desk, context[DESK]), held_at(State, context[RULE])
    if request == LINE:
        context[RESULT] = own.line
        return
    argument = AT_ROOT if request == CHOOSE_AT_ROOT else argument
    # Every `State` begins alike, so the env's can be read as one of these.
    out, index = held_at(State, context[REAL if argument == AT_ROOT else SIMULATED]).out, 0
    mask, numbers = desk.root_mask if argument == AT_ROOT else desk.mask, desk.chosen
    if not out[VISIBLE]:
        context[RESULT] = -1
        return
    action = rule(own, out[HEADER:], mask)
    legal = size_of(action) == len(numbers) and flatten(numbers, np.int64(0), action) > 0
    for part in range(len(numbers) if legal else 0):
        value, slack = numbers[part], 1e-6 * (desk.highs[part] - desk.lows[part]) * (desk.levels[part] == 0)
        legal &= desk.lows[part] - slack <= value <= desk.highs[part] + slack and (
            value % 1 == 0 or not desk.levels[part]
        )
        index = index * desk.levels[part] + int(value - desk.lows[part]) if desk.listed else 0
    if legal and not desk.listed:
        for part in range(len(numbers)):
            desk.rows[0, part] = numbers[part]
        call_at(context[SERVE], (context, np.int64(IS_LEGAL), argument))
    if not (
        legal and (mask[index] != 0 if desk.listed else _obeys(desk, mask, numbers) and context[RESULT] != 0)
    ):
        raise ValueError("the rule chose an action that is not legal")
    context[RESULT] = index


def link(own: dict[str, Any], name: str) -> Any:
    """`serve` or `follow`, compiled with a translation's `own` names. Cached code is linked by name."""
    scope = globals() | {
        key: own[key]
        for key in ("State", "step", "masks", "is_legal", "copy_state", "rule", "HAS_CONSTRAINT")
        if key in own
    }
    for function in (_look, _step, serve, follow):
        twin = FunctionType(function.__code__, scope)
        twin.__qualname__ = f"{own['__name__']}_{function.__name__}"
        scope[function.__name__] = numba.njit(twin, boundscheck=True, forceinline=True)
    return scope[name]
