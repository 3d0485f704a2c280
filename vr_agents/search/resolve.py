"""A planner's settings against what an env offers: each technique's value, and the reason for it."""

from collections.abc import Iterator
from typing import Any

from vr_agents.model.sb3 import Network
from vr_agents.search.auto import presets
from vr_agents.search.auto.presets import Preset
from vr_agents.search.auto.situation import DEEP_TREE, Resolution, Situation
from vr_agents.search.components import COMPONENTS
from vr_agents.search.settings import STATISTICS, TEXTBOOK_SETTINGS, Settings
from vr_agents.search.tree import DEEPEST_TREE
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.support.checks import InputError

_DEFAULT_BATCH = 16  # It is enough to hide the fixed cost of a network's call, and too few to blunt the tree.
_TECHNIQUES = (*TEXTBOOK_SETTINGS[:7], "crn_depth", *TEXTBOOK_SETTINGS[7:], *STATISTICS)


def resolve(settings: Settings, spec: EnvSpec, cores: int = 1) -> Resolution:
    """A pure function. It refuses what the env cannot give. `cores` is what `workers=-1` stands for."""
    threads, processes, unused = _share_out(settings, spec, cores)
    case = Situation(settings, spec, threads)
    named = {name: value for name in _TECHNIQUES if (value := getattr(settings, name)) != "auto"}
    automatic = [*presets.preferred(case), Preset("it measured best in this game", spec.best)]
    automatic += presets.defaults(case)
    given = [Preset("chance is shared from this step", {"crn_depth": settings.crn_depth})]
    given.append(Preset("it was named", named))
    root = _first_with("root", [*given, *automatic]).values["root"]
    for name, need in (unmet for kind in COMPONENTS for unmet in kind.unmet_needs(case, root)):
        if named.get(name) is True:
            raise InputError(f"{name}=True needs {need}")
        given.append(Preset(f"it needs {need}", {name: False}))
    ordered = [*presets.binding(case, root), *given, *automatic]
    deciding = {name: _first_with(name, ordered) for name in _TECHNIQUES}
    values = {name: preset.values[name] for name, preset in deciding.items()}
    reasons = {name: preset.reason for name, preset in deciding.items()}
    _require_variate(values["control_variates"], spec)
    unused += [
        f"{name}={value!r} is not used, because {reasons[name]}."
        for name, value in named.items()
        if value != values[name]
    ]
    unused += _without_effect(case, values, _first_with("expand_after", automatic).values["expand_after"])
    goes_deep = case.model_use == DEEP_TREE or (
        any(values[name] for name in STATISTICS)
        and not (settings.is_plain or settings.stop_early or settings.max_depth == 1 or "root" in spec.best)
        and settings.selection is None
        and values["root"] != "equal"
        and values["visits_per_action"] == 1
    )
    slots, deepest = 1, 1 if case.flat else min(settings.max_depth or DEEPEST_TREE, DEEPEST_TREE)
    if (spec.calls_python or settings.needs.guided_by_functions) and not settings.learned:
        slots = settings.batch_size or (
            _DEFAULT_BATCH if case.guided or isinstance(case.policy, Network) else 1
        )
    return Resolution(
        values, reasons, tuple(unused), goes_deep, slots, threads, processes, deepest, case.model_use
    )


def _first_with(name: str, ordered: list[Preset]) -> Preset:
    return next(preset for preset in ordered if name in preset.values)


def _require_variate(variate: str, spec: EnvSpec) -> None:
    if variate not in ("off", *spec.control_variates):
        offered = ", ".join(map(repr, spec.control_variates)) or "none"
        raise InputError(
            f"control_variates={variate!r} needs the env to report that variate "
            f"(a Python env does so in info['control_variate']); {spec.name} offers {offered}"
        )


def _without_effect(case: Situation, values: dict[str, Any], usual_expansion: int) -> Iterator[str]:
    settings, flat = case.settings, "because the tree is one decision deep"
    if settings.root_noise and settings.prior is None:
        yield "root_noise= is not used, because there is no prior= to mix it with."
    if settings.coefficient is not None and values["control_variates"] == "off":
        yield "coefficient= is not used, because there is no control variate."
    if case.flat and not settings.learned and settings.expand_after not in ("auto", 1, usual_expansion):
        yield f"expand_after= is not used, {flat}."
    if case.flat and 1 < (settings.max_depth or 1) < DEEPEST_TREE:
        yield f"max_depth= is not used, {flat}."
    for name in ("exploration", "selection") if case.flat and values["root"] != "ucb" else ():
        if getattr(settings, name) is not None:
            yield f'{name}= is not used, {flat} and the root is not "ucb".'
    if settings.batch_size not in (None, 1) and settings.learned:
        yield "batch_size= is not used, because a Model runs compiled, a leaf at a time."
    elif settings.batch_size not in (None, 1) and not (case.spec.calls_python or case.guided):
        yield "batch_size= is not used, because no network or function reads observations."


def _share_out(settings: Settings, spec: EnvSpec, cores: int) -> tuple[int, int, list[str]]:
    """The threads and the processes of one decision, and a sentence for any that were named in vain."""
    workers, threads = cores if settings.workers == -1 else settings.workers, settings.threads
    if spec.calls_python:
        note = "threads= needs a compiled game; this uses one thread. In a Python env, use workers="
        return 1, workers, [note] * (threads > 1)
    if threads > 1 or workers == 1:
        return threads, 1, ["workers= is not used, because threads= is named too."] * (workers > 1)
    if named := [name for name in STATISTICS if getattr(settings, name) is True]:
        return 1, 1, [f"workers= is not used, because {named[0]}=True needs one thread."]
    return workers, 1, []
