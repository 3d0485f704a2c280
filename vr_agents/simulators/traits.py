"""What an env offers a planner."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vr_agents.simulators.chance import has_drawn
from vr_envs.core.frame import GAME_OVER, RUN, seed_run
from vr_envs.core.match import Match
from vr_envs.core.stepping import take_action

_TRIED_EPISODES, _TRIED_STEPS = 4, 200


@dataclass(frozen=True)
class Traits:
    """Facts alone. `search/resolve.py` chooses techniques by them.

    Attributes:
        path: "compiled" or "python".
        features: the numbers in an observation; 0 if it is not a vector of measurements.
        hidden: whether a player may not see all that another does.
        deals: whether each simulation deals something hidden again.
        draws: whether chance has been seen.
        actions: the length of a mask.
        parts: the numbers in an action; 0 where actions are listed.
        constrained: whether `is_legal` must be asked of such an action.
        has_afterstates: whether it can show the result of a move before any chance.
        control_variates: those that it reports, each with its coefficient, or 0 if that is to be fitted.
        variate_helps: whether they have been seen to be more than 0.
        is_game: whether a compiled game is at its heart.
        best: the settings that have measured best in it.
        measured: whether those name all that helps in it, as in our own games.
    """

    name: str
    players: int
    actions: int
    features: int = 0
    path: str = "python"
    hidden: bool = False
    deals: bool = False
    draws: bool = True
    parts: int = 0
    constrained: bool = False
    has_afterstates: bool = False
    antithetic: bool = True
    control_variates: Mapping[str, float] = field(default_factory=dict)
    variate_helps: bool = False
    rollout_policy: str = "random"
    is_game: bool = False
    best: Mapping[str, Any] = field(default_factory=dict)
    measured: bool = False

    @classmethod
    def of(cls, match: Match) -> "Traits":
        game, hidden = match.game, match.game.rules.redeal is not None
        return cls(
            name=type(game).__name__,
            players=game.players,
            actions=len(game.action_names),
            features=len(game.observation_bounds[0]),
            path="compiled",
            hidden=hidden,
            deals=hidden,
            draws=hidden or game.continuous or game._measured or _draws(match),
            parts=int(game.continuous),
            antithetic=game.antithetic,
            control_variates=game.control_variates,
            variate_helps=bool(game.control_variates) and not game._measured,
            rollout_policy=game.rollout_policy,
            is_game=True,
            best=dict(game.best),
            measured=game._measured,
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
