"""What an env offers a planner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_agents.search.sharing import has_drawn
from vr_envs.core.frame import GAME_OVER, RUN, seed_run
from vr_envs.core.match import Match
from vr_envs.core.stepping import take_action

HINDSIGHT = ("proofs", "habits", "forecast")

_TRIED_EPISODES, _TRIED_STEPS = 4, 200


@dataclass(frozen=True)
class Traits:
    name: str
    players: int
    actions: int
    features: int  # The numbers in an observation; 0 if it is not a vector of measurements.
    hidden: bool
    antithetic: bool
    control_variates: Mapping[str, float]
    best: Mapping[str, Any]
    rollout_policy: str = "random"
    compiled: bool = False  # Whether it is a game, which says in `best` what suits it.
    draws: bool = True  # Whether chance has been seen.

    @classmethod
    def of(cls, match: Match) -> "Traits":
        game, best = match.game, dict(match.game.best)
        hidden = game.rules.redeal is not None
        if game.continuous or best:  # It has been measured, and would name what helps.
            best = dict.fromkeys(HINDSIGHT, False) | best
        draws = hidden or not any(best.get(name, True) for name in HINDSIGHT) or _draws(match)
        return cls(
            name=type(game).__name__,
            players=game.players,
            actions=len(game.action_names),
            features=len(game.observation_bounds[0]),
            hidden=hidden,
            antithetic=game.antithetic,
            control_variates=game.control_variates,
            # A stream shows whether a step drew a number, which proofs need to know.
            best=({"proofs": False} if draws else {"crn": "stream"}) | best,
            rollout_policy=game.rollout_policy,
            compiled=True,
            draws=draws,
        )


def _draws(match: Match) -> bool:
    """Whether the game draws any number in a few episodes of random play from here."""
    rng = np.random.default_rng(0)
    for episode in range(_TRIED_EPISODES):
        frame = match.frame.copy()
        run = np.frombuffer(frame, RUN, 1)[0]
        mask = frame[run["mask_offset"] :].view(np.int8)[: len(match.mask)]
        seed_run(run, episode, False, True)
        for _ in range(_TRIED_STEPS):
            if run["mover"] == GAME_OVER or not mask.any():
                break
            take_action(match.kernel, frame, match.constants, float(rng.choice(mask.nonzero()[0])))
            if has_drawn(frame, episode):
                return True
    return False
