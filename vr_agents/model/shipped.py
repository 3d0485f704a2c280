"""Finds the models that come with the package. benchmarks/make_pretrained.py makes them."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium

from vr_agents.model import fit
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.game import build_game, settings_of_game
from vr_envs.core.registry import import_named_module
from vr_envs.support.checks import InputError

FOLDER = Path(__file__).parent / "pretrained"


class Shipped(NamedTuple):
    env_id: str
    env_kwargs: dict[str, Any]
    self_play: bool = False  # If so it serves whatever the opponent. If not, only against "random".


MODELS = {
    "pig": Shipped("VR/Pig-v0", {}),
    "cant-stop-points": Shipped("VR/CantStop-v0", {}),
    "cant-stop-turns": Shipped("VR/CantStop-v0", {"objective": "turns"}),
    "dominion": Shipped("VR/Dominion-v0", {}),
    "fund": Shipped("VR/FTVAF-v0", {}),
    "omaha": Shipped("VR/OmahaHiLo-v0", {}),
    "pig-for-two": Shipped("VR/Pig-v0", {"players": 2}, True),
    "cant-stop-for-two": Shipped("VR/CantStop-v0", {"players": 2}, True),
    "dominion-for-two": Shipped("VR/Dominion-v0", {"players": 2}, True),
    "ludo-for-two": Shipped("VR/Ludo-v0", {"players": 2}, True),
}


def path_of(name: str) -> Path:
    return FOLDER / f"{name}.safetensors"


def name_for(view: EnvView, against_random: bool = False) -> str | None:
    """The name of the model for these rules and this opponent, who may be random without the game knowing."""
    match = view.game_inside
    if match is None:
        return None
    random_index = match.game.find_policy("random")[0]
    against_random |= match.game.players == 1 or (match.opponent_index == random_index)
    for name, (env_id, settings, self_play) in MODELS.items():
        path = gymnasium.spec(env_id).kwargs["game"]
        if path.partition(":")[2] == type(match.game).__name__ and (self_play or against_random):
            theirs = fit.plain_rules(settings_of_game(build_game(path, settings)))
            if not fit.differences(theirs, fit.rules_of(view)):
                return name
    return None


def find(env_id: Any, env_kwargs: Mapping[str, Any] | None) -> Path:
    if env_kwargs is not None and not isinstance(env_kwargs, Mapping):
        raise InputError(f"env_kwargs must be a dict, not {env_kwargs!r}")
    if isinstance(env_id, str) and import_named_module(env_id) in {one.env_id for one in MODELS.values()}:
        with contextlib.closing(gymnasium.make(env_id, **env_kwargs or {})) as env:
            if name := name_for(EnvView(env)):
                return path_of(name)
    listed = [
        " ".join([one.env_id, *(f"{name}={value!r}" for name, value in one.env_kwargs.items())])
        for one in MODELS.values()
    ]
    raise InputError(
        f"no model is shipped for {env_id!r} with env_kwargs={dict(env_kwargs or {})}; `learn` makes one. "
        f"There are models for: {'; '.join(listed)}. Omaha's is against the random opponent"
    )
