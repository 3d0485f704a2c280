"""RLCard's poker, which PettingZoo's hold'em envs wrap."""

from typing import Any

import numpy as np

from vr_envs.cloning.adapters.registry import Adapter
from vr_envs.support.classes import is_a

_GAMES = {"leduc-holdem", "limit-holdem", "no-limit-holdem"}


def is_holdem(layer: Any) -> bool:
    return is_a(layer, "pettingzoo.", {"RLCardBase"}) and layer.name in _GAMES


def redeal(env: Any, rng: np.random.Generator) -> None:
    """The rivals' cards and the deck, evenly: bets are not read as evidence."""
    if getattr(env, "agent_selection", None) not in env.possible_agents:
        return
    game, mover = env.env.game, env.possible_agents.index(env.agent_selection)
    rivals = [player for seat, player in enumerate(game.players) if seat != mover]
    single = not isinstance(rivals[0].hand, list)  # A hand in Leduc is one card.
    held = [card for rival in rivals for card in ([rival.hand] if single else rival.hand)]
    unseen = sorted([*held, *game.dealer.deck], key=str)  # The deal must not depend on the real order.
    deck = game.dealer.deck = [unseen[place] for place in rng.permutation(len(unseen))]
    for rival in rivals:
        rival.hand = deck.pop() if single else [deck.pop() for _ in rival.hand]


ADAPTER = Adapter(
    "pettingzoo.classic.rlcard_envs.",
    redeal=lambda env: redeal if is_holdem(env) else None,
    hides_nothing=lambda env: is_holdem(env) and type(env).__module__.startswith("pettingzoo."),
)
