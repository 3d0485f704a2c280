"""What a game is given to draw."""

from collections.abc import Mapping
from typing import Any, NamedTuple

MOST_MOVES = 1000


class Move(NamedTuple):
    """A decision that was played. `text` and `facts` are from `Game.report`, and `reward` is the mover's."""

    player: int
    action: float
    reward: float
    text: str
    facts: Mapping[str, Any]


class Scene(NamedTuple):
    """The state, the player whose secrets may be shown (negative for none), and the episode's latest moves.

    `moves` leaves out those of a compiled opponent, and is empty in a vector env.
    """

    state: Any
    viewer: int
    moves: tuple[Move, ...]
