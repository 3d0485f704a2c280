"""Omaha Hi-Lo's named policies."""

from vr_envs.core.chance import Chance
from vr_envs.core.frame import Floats, Record
from vr_envs.jit import compiled, inlined
from vr_envs.omaha.betting import CALL, FOLD, RAISE, allows, owed
from vr_envs.omaha.strength import hand_strength

_RAISE_ABOVE, _PER_BET, _CALL_MARGIN = range(3)
STRENGTH_WEIGHTS = (0.52, 0.06, 0.05)


@inlined
def always_call(state: Record, weights: Floats, chance: Chance) -> int:
    return CALL


@compiled
def by_strength(state: Record, weights: Floats, chance: Chance) -> int:
    """Raise a strong hand, and fold one that is not worth the price of a call."""
    strength = hand_strength(state.hands[state.player], state.boards[state.street], state.street)
    if allows(state, RAISE) and strength > weights[_RAISE_ABOVE] + weights[_PER_BET] * state.bets:
        return RAISE
    price = owed(state, state.player)
    # Each further rival takes a part of the share that the hand has against one.
    share = strength / (strength + (1 - strength) * (state.live - 1))
    return FOLD if price > 0 and share < price / (state.pot + price) + weights[_CALL_MARGIN] else CALL
