"""What a model must know of an env, to tell whether it fits there: its spaces and its rules."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gymnasium import ActionWrapper

from vr_agents.model.encoding import describe_actions, describe_space
from vr_agents.runs.describing import plain_or_described
from vr_envs.cloning.copying.contents import arguments_of
from vr_envs.cloning.stepping import gymnasium_wrappers, pettingzoo_wrappers
from vr_envs.cloning.stepping.layers import is_passive
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.observations import is_masked_observation
from vr_envs.support.checks import InputError
from vr_envs.support.classes import settings_of

_WRAPPERS = "(wrappers)"  # No argument has this name.


def spaces_of(view: EnvView) -> tuple[dict[str, Any], dict[str, Any], bool]:
    """The observations, the actions, and whether those observations are under the key "observation".

    They are in the PettingZoo form of an env with an engine, so that one model serves both of its forms.
    """
    seen = view.observation_spaces
    if any(space is None for space in seen):
        raise InputError(f"a model needs an observation_space, which {view.name} lacks")
    keyed = view.engine is not None and not view.gym and is_masked_observation(seen[0])
    observations = [describe_space(space["observation"] if keyed else space) for space in seen]
    actions = list(map(describe_actions, view.action_spaces))
    if any(parts.count(parts[0]) < len(parts) for parts in (observations, actions)):
        raise InputError(f"one model plays every seat, so all agents of {view.name} need the same spaces")
    return observations[0], actions[0], keyed


def rules_of(view: EnvView) -> dict[str, Any]:
    """The class that holds the rules, and the settings of its constructor, as far as they can be found."""
    given = _given_to(view.inner)
    settings = view.engine.settings() if view.engine else settings_of(view.inner, given, given is None)
    return plain_rules(settings) | {_WRAPPERS: _wrappers_of(view)}


def plain_rules(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain_or_described(value) for name, value in settings.items()}


def _wrappers_of(view: EnvView) -> list[list[Any]]:
    """Those that may change observations or actions, each with whether it certainly does."""
    found = []
    for layer in view.layers[:-1]:
        if view.gym:
            certain = gymnasium_wrappers.changes_observations(layer) or isinstance(layer, ActionWrapper)
        else:
            certain = pettingzoo_wrappers.has_own_observe(layer)
        harmless = is_passive(layer) or gymnasium_wrappers.changes_only_the_score(layer)
        if certain or not (harmless or type(layer).__module__.startswith("vr_envs.")):
            arguments = ", ".join(map(_spell, (arguments_of(layer) or {}).values())) if certain else ""
            found.append([f"{type(layer).__name__}({arguments})", certain])
    return found


def _spell(argument: Any) -> str:
    """Alike in every process and version of Python, which bytecode is not."""
    if code := getattr(argument, "__code__", None):
        numbers = [str(value) for value in code.co_consts if isinstance(value, int | float)]
        return " ".join([argument.__name__, *code.co_names, *numbers])
    plain = isinstance(argument, bool | int | float | str | None)
    return repr(argument) if plain else getattr(argument, "__name__", type(argument).__name__)


def _given_to(env: Any) -> Mapping[str, Any] | None:
    spec = vars(env).get("spec")
    return getattr(spec, "kwargs", None) or vars(env).get("_ezpickle_kwargs", None if spec is None else {})


def differences(learned: Mapping[str, Any], here: Mapping[str, Any]) -> list[str]:
    """A model does not mind an added wrapper that may only watch."""
    names = ["class"] if learned["class"] != here["class"] else [name for name in learned if name in here]
    found = [
        f"{name} was {learned[name]!r:.60}, and is {here[name]!r:.60}"
        for name in names
        if learned[name] != here[name] and name != _WRAPPERS
    ]
    if _WRAPPERS in names:
        was, now = (Counter(map(tuple, rules[_WRAPPERS])) for rules in (learned, here))
        found += [f"the wrapper {name:.80} is missing" for name, _ in was - now]
        found += [f"the wrapper {name:.80} is new" for name, certain in now - was if certain]
    return found


def changes_since(path: Path, stored: Any, record: Mapping[str, Any]) -> list[str]:
    """What has changed between two of `Task.env_record`, as a run resumes.

    It refuses other rules, unless they play alike.
    """
    # An earlier release wrote no record.
    if not (isinstance(stored, dict) and "class" in stored.get("rules", ())):
        return []
    changes = differences(stored["rules"], json.loads(json.dumps(record["rules"])))
    was, now = (str(one.get("signature")).partition(":") for one in (stored, record))
    comparable = was[0] == now[0] != "None"
    if changes and not (comparable and was == now):
        raise InputError(
            f"{path} holds a run in an env with other rules: {'; '.join(changes)}. Put those back to resume "
            "it, or choose another path"
        )
    if not changes and (was == now or not comparable):
        return []
    how = "; ".join(changes) or "equal seeds and actions now give other episodes"
    return [f"The env has changed since the run in {path} began, so its results may mix the two: {how}."]
