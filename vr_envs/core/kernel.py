"""A kernel: the addresses of a game's entry points, whose signatures are the same for every game.

Envs, vector envs and planners all call these, so a rule exists once and the search is compiled once. A whole
playout is one call. An entry point is compiled when a kernel first needs it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numpy.typing import NDArray

from vr_envs.core import linking
from vr_envs.core.frame import NO_VARIATE, STAKE, Frame, Observation, run_of
from vr_envs.core.game import Rules
from vr_envs.core.linking import ALIGNED_MODE, ANY_MODE, PLAIN_MODE, USUAL_MODE, Constants
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import address_of, call_at
from vr_envs.jit.self_check import require_sound_intrinsics

Kernel: TypeAlias = NDArray[np.int64]
"""Valid in this process only. To call an entry point that it was loaded without raises."""

_START, _PLAY, _CHOOSE, _LEGAL, _OBSERVE, _REDEAL = range(6)
_FRAME, _CONSTANTS = types.int64[::1], types.UniTuple(types.float64[::1], 3)
_ENTRIES: dict[int, tuple[Callable[..., Any], tuple[Any, ...]]] = {
    _START: (linking.link_start, (_FRAME, _CONSTANTS)),
    _PLAY: (linking.link_play, (_FRAME, _CONSTANTS, types.float64, types.int64)),
    _CHOOSE: (linking.link_choose, (_FRAME, _CONSTANTS)),
    _LEGAL: (linking.link_legal, (_FRAME,)),
    _OBSERVE: (linking.link_observe, (_FRAME, types.int64, types.float32[::1])),
    _REDEAL: (linking.link_redeal, (_FRAME, types.int64, types.int64)),
}


@inlined
def start(kernel: Kernel, frame: Frame, constants: Constants) -> None:
    """Set up an episode. Follow it with `play`, which finds the first mover."""
    call_at(kernel[_START], (frame, constants))


@inlined
def play(kernel: Kernel, frame: Frame, constants: Constants, action: float, steps: int) -> None:
    """Make up to `steps` decisions: `action`, unless it is `NO_ACTION`, then the kernel's policy's.

    Opponents' moves are not counted. Rewards and luck are summed, discounted, in `run.outcome`.
    """
    call_at(kernel[_PLAY], (frame, constants, np.float64(action), np.int64(steps)))


@inlined
def choose(kernel: Kernel, frame: Frame, constants: Constants) -> float:
    """The action that the kernel's policy takes here."""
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


def playout_mode(gamma: float, mirrored: bool, stream: bool, variate: int) -> int:
    """Which of a playout's settings can be compiled in as constants."""
    if gamma != 1 or mirrored:
        return ANY_MODE
    modes = {(True, NO_VARIATE): PLAIN_MODE, (False, STAKE): USUAL_MODE, (False, NO_VARIATE): ALIGNED_MODE}
    return modes.get((stream, variate), ANY_MODE)


@functools.cache
def _entry(slot: int, *arguments: Any) -> tuple[int, Any]:
    """Its address, and its function, which must live for as long as that is used."""
    require_sound_intrinsics()
    link, signature = _ENTRIES[slot]
    function = link(*arguments)
    return address_of(function, signature), function


@functools.cache
def load_kernel(
    rules: Rules,
    opponent: int | None,
    redeals: bool = False,
    policy: int | None = None,
    playout: tuple[int | None, int] | None = None,
) -> Kernel:
    """Enough to step a game. `opponent` and `policy` are indexes of policies.

    `redeal` also needs `redeals`, `choose` a `policy`, and `play` without an action a `playout` too: the
    index of a shortcut or None, and a `playout_mode`.
    """
    playing = (policy, *playout) if playout else (None, None, ANY_MODE)
    wanted: dict[int, tuple[Any, ...]] = {_START: (), _PLAY: (opponent, *playing), _LEGAL: (), _OBSERVE: ()}
    if redeals and rules.redeal is not None:
        wanted[_REDEAL] = ()
    if policy is not None:
        wanted[_CHOOSE] = (policy,)
    kernel = np.zeros(len(_ENTRIES), np.int64)
    for slot, arguments in wanted.items():
        kernel[slot] = _entry(slot, rules, *arguments)[0]
    return kernel
