"""`EnvSpec`, the one description of an env; and that of an env whose engine declares it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.engines import Position
from vr_envs.core.frame import GAME_OVER, RUN, VARIATES, has_drawn, seed_run
from vr_envs.core.game import internals_of
from vr_envs.core.match import Match
from vr_envs.core.stepping import take_action

_TRIED_EPISODES, _TRIED_STEPS = 4, 200


@dataclass(frozen=True)
class EnvSpec:
    """Facts alone: what an env is like, what it can do, and what that costs.

    Attributes:
        actions: the length of a mask.
        features: the numbers in an observation; 0 if it is not a vector of measurements.
        parts: the numbers in an action; 0 where actions are listed.
        constrained: whether `is_legal` must be asked of such an action.
        hidden: whether a player may not see all that another does.
        deals: whether each simulation deals something hidden again.
        draws: whether chance has been seen.
        always_ends: whether its rules are known to end every episode.
        has_afterstates: whether it can show the result of a move before any chance.
        antithetic: whether its outcomes are ordered by luck, so that they can be mirrored.
        control_variates: those that it reports, each with its coefficient, or 0 if that is to be fitted.
        variate_helps: whether they have been seen to be more than 0.
        rollout_policy: the name of the heuristic that plays its rollouts.
        best: the settings that have measured best in it.
        measured: whether those name all that helps in it.
        compiled_rules: whether its rules are compiled, and so address their own chance and have heuristics.
        calls_python: whether a simulation returns to Python, so that threads cannot share the work.
        conventions: how a `Stepper` reads it. A backend that needs none leaves it out.
        tried: whether clones were played to find these facts. Only then are the rest known.
        hides_draws: whether a clone has a generator besides the one that it was given.
        outside_chance: whether a step may draw from a generator that no clone can replace.
        has_users_code: whether any of its code is not ours, Gymnasium's or PettingZoo's.
        approximate: whether a clone must rebuild a physical world.
        clone_seconds, step_seconds: what a clone and a step cost.
        steps_seen: the mean length of the trials, which stop early.
    """

    name: str
    players: int
    actions: int
    features: int = 0
    parts: int = 0
    constrained: bool = False
    hidden: bool = False
    deals: bool = False
    draws: bool = True
    always_ends: bool = False
    has_afterstates: bool = False
    antithetic: bool = True
    control_variates: Mapping[str, float] = field(default_factory=dict)
    variate_helps: bool = False
    rollout_policy: str = "random"
    best: Mapping[str, Any] = field(default_factory=dict)
    measured: bool = False
    compiled_rules: bool = False
    calls_python: bool = True
    conventions: Conventions = None  # type: ignore[assignment]
    tried: bool = False
    hides_draws: bool = True
    outside_chance: bool = False
    has_users_code: bool = True
    approximate: bool = False
    clone_seconds: float = 0.0
    step_seconds: float = 0.0
    steps_seen: float = 0.0

    def simulation_seconds(self, horizon: float) -> float:
        return self.clone_seconds + self.step_seconds * min(self.steps_seen, horizon)


def spec_of_game(match: Match) -> EnvSpec:
    game = match.game
    hidden = match.game.rules.redeal is not None
    measured = internals_of(match.game).measured
    return EnvSpec(
        name=type(game).__name__,
        players=game.players,
        actions=len(game.action_names),
        features=len(game.observation_bounds[0]),
        parts=int(game.continuous),
        hidden=hidden,
        deals=hidden,
        draws=hidden or game.continuous or measured or _draws(match),
        always_ends=True,
        antithetic=game.antithetic,
        control_variates=game.control_variates,
        variate_helps=bool(game.control_variates) and not measured,
        rollout_policy=game.rollout_policy,
        best=dict(game.best),
        measured=measured,
        compiled_rules=True,
        calls_python=False,
    )


def spec_of_position(position: Position) -> EnvSpec:
    rules = position.rules
    return EnvSpec(
        name=rules.name,
        players=rules.players,
        actions=rules.actions,
        features=rules.size * rules.shows_numbers,
        hidden=rules.hides,
        deals=rules.hides,
        draws=rules.has_chance,
        always_ends=True,
        has_afterstates=rules.shows_afterstates,
        control_variates=dict.fromkeys(VARIATES, 0.0),
        variate_helps=rules.stepwise and rules.has_chance and _pays_for_luck(position),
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


def _pays_for_luck(position: Position) -> bool:
    """Whether chance changes a step's reward, in a little random play."""
    rng = np.random.default_rng(0)
    twin = position.redealt(rng)
    twin.counts_luck = True
    for _ in range(_TRIED_STEPS // 2):
        twin.step(twin.legal[int(rng.integers(len(twin.legal)))], rng)
        if twin.mover == GAME_OVER or twin.luck.any():
            break
    return bool(twin.luck.any())
