"""The state, and fixed-limit betting, which never looks at a card. Amounts are in small bets."""

import numpy as np

from vr_envs.core.chance import fold
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Record
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import unsigned

ACTIONS = ("fold", "raise", "call")  # Calling is last, so that it is what a masked action falls back to.
FOLD, RAISE, CALL = range(3)
STREETS = ("preflop", "flop", "turn", "river")
PREFLOP, FLOP, TURN, RIVER = range(4)
STREET_COUNT = 4

SMALL_BLIND, BIG_BLIND = 0.5, 1.0
MOST_BETS = 4
MOST_STAKE = 24.0
# In the longest round, all the others act before each bet and after the last.
_MOST_MOVES = STREET_COUNT * ((MOST_BETS + 1) * (MAX_PLAYERS - 1) + 1)

STATE = np.dtype(
    [
        ("players", np.int64),
        ("button", np.int64),
        ("player", np.int64),
        ("street", np.int64),
        ("bets", np.int64),  # It counts within this round. The big blind is one.
        ("waiting", np.int64),  # How many must still act in this round.
        ("live", np.int64),  # How many have not folded.
        ("moves", np.int64),
        ("digest", np.int64),  # It is a hash of `history`.
        ("level", np.float64),  # The stake that a call matches.
        ("pot", np.float64),
        ("hands", np.int64, MAX_PLAYERS),
        ("boards", np.int64, STREET_COUNT),  # All that is face up on each street so far.
        ("stakes", np.float32, MAX_PLAYERS),
        ("folded", np.int8, MAX_PLAYERS),
        ("raises", np.int8, (MAX_PLAYERS, STREET_COUNT)),
        ("history", np.int8, _MOST_MOVES),
    ],
    align=True,
)


@inlined
def bet_size(state: Record) -> float:
    return 1.0 if state.street < TURN else 2.0


@inlined
def owed(state: Record, player: int) -> float:
    return state.level - state.stakes[unsigned(player)]


@inlined
def allows(state: Record, action: int) -> bool:
    if action == FOLD:
        return owed(state, state.player) > 0
    return action == CALL or state.bets < MOST_BETS


@inlined
def next_live(state: Record, player: int) -> int:
    while True:
        player = player + 1 if player + 1 < state.players else 0
        if not state.folded[unsigned(player)]:
            return player


@inlined
def _match_level(state: Record, player: int) -> None:
    state.pot += owed(state, player)
    state.stakes[player] = state.level


@compiled
def post_blinds(state: Record) -> None:
    """Begin the betting, or begin it again."""
    for player in range(state.players):
        state.stakes[player], state.folded[player] = 0, False
        for street in range(STREET_COUNT):
            state.raises[player, street] = 0
    state.street, state.bets, state.moves, state.digest, state.pot = PREFLOP, 1, 0, 0, 0.0
    state.live = state.waiting = state.players
    state.player = state.button if state.players == 2 else next_live(state, state.button)
    for blind in (SMALL_BLIND, BIG_BLIND):
        state.level = blind
        _match_level(state, state.player)
        state.player = next_live(state, state.player)


@inlined
def bet(state: Record, action: int) -> None:
    """Play an allowed action, and pass the turn on: within the round, to the next one, or to nobody."""
    player = unsigned(state.player)
    state.history[unsigned(state.moves)] = action
    state.moves += 1
    state.digest = fold(state.digest, action)
    if action == RAISE:
        state.level += bet_size(state)
        state.bets += 1
        state.raises[player, unsigned(state.street)] += 1
        state.waiting = state.live
    if action == FOLD:
        state.folded[player] = True
        state.live -= 1
    else:
        _match_level(state, player)
    state.waiting -= 1
    if state.live == 1 or (state.waiting == 0 and state.street == RIVER):
        state.player = GAME_OVER
    elif state.waiting == 0:
        state.street, state.bets, state.waiting = state.street + 1, 0, state.live
        state.player = next_live(state, state.button)
    else:
        state.player = next_live(state, state.player)
