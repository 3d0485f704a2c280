"""Looks an env over before learning: how it will be simulated, and what random episodes show of it."""

import itertools
import math
import time
import timeit
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_agents.evaluation.seeding import SeededEnv, reset_any
from vr_agents.evaluation.task import Task
from vr_agents.heuristic import Heuristic
from vr_agents.learning.actors import Setup
from vr_agents.learning.collector import BY_ADVANTAGE, BY_VALUE, SAMPLING
from vr_agents.learning.defaults import PYTHON_RATE, tuned
from vr_agents.learning.experience import Singles
from vr_agents.learning.smoothness import choose_knots
from vr_agents.learning.status import Request
from vr_agents.model import fit
from vr_agents.model.config import LearnConfig, overridden
from vr_agents.model.contents import MOST_OUTPUTS, Metadata
from vr_agents.model.encoding import Encoder, first_difference, unread_keys
from vr_agents.model.learned import core_of
from vr_agents.runs.describing import describe
from vr_agents.simulators.backend import STRONGEST, Needs
from vr_agents.simulators.choosing import choose_backend
from vr_agents.simulators.protocol import NONE
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.peeking import NO
from vr_envs.cloning.inspection.probing import inspect_env
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.cloning.inspection.traces import random_steps
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.steppers import stepper_for
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Floats, Records
from vr_envs.core.registry import make_aec
from vr_envs.support.checks import InputError
from vr_envs.support.seeds import derive_seed

_MOST_LISTED = 32  # Combinations of several parts that share one head, which then knows how they interact.
# Random episodes are played until there are this many, or at least two and this many steps.
_EPISODES, _STEPS = 16, 500
_LONG = 2000  # An episode with more steps than this is learned as if it never ended.
_SHARE_OF_SECONDS, _FEWEST_SECONDS = 0.15, 1.0  # That random episodes may take.
_KEPT_NUMBERS = 2**16  # So many numbers are kept of each episode's observations.
_SHORTEST_HORIZON = 100  # Where nothing shows an end, the horizon grows from this with the budget's root.
_COMPONENTS = 3
_IDLE_PRICE = 0.02  # A step that comes back to a state for nothing costs this share of the value.

_FAR_FROM_ZERO = 100  # Times its spread, beyond which float32 would blur a number.
_SPARSE = 16  # Numbered actions for each legal one, beyond which a number says little.
_INHERITED = ("gamma", "knots", "components", "doubling", "clock", "afterstates", "draws")  # From `model=`.
LARGEST_REWARD = 1e30
DRAWS = 4  # Acting by value draws each move's result so often.


@dataclass(frozen=True)
class Survey:
    """How to learn in one env.

    Attributes:
        training, scoring: where it learns, and where it is scored. The latter is never self-play.
        seats: how many the learner takes in turn, where it has an opponent; else 1.
        limit: the time limit, or infinity.
        length: the mean steps of a random episode; infinite if one was still going on after `_LONG`.
        continuing: whether an episode can go on for ever, or up to a time limit that is not observed.
        terminates: whether a random episode ended by itself.
        clone_cost: how many steps, fitting included, take as long as a clone. With `steps` it is 0.
        config: the settings that the user named, and those that were tuned for this env.
    """

    metadata: Metadata
    encoder: Encoder
    training: Setup
    scoring: Setup
    seats: int
    limit: float
    length: float
    continuing: bool
    terminates: bool
    clone_cost: float
    features: Singles
    config: LearnConfig

    @property
    def way(self) -> int:
        """How the model acts."""
        return BY_VALUE if self.metadata.draws else BY_ADVANTAGE

    def sampling(self, purpose: str, seed: int, setup: Setup, **changes: float) -> Records:
        """Make the collector's settings. Each purpose has its own episodes."""
        sampling, self_play = np.zeros(1, SAMPLING), setup is self.training and self.metadata.seats > 1
        usual = {"seed": derive_seed(purpose, seed), "way": BY_ADVANTAGE, "draws": DRAWS, "seats": self.seats}
        usual |= {"rivals_way": BY_ADVANTAGE if self_play else NONE, "timeless": self.metadata.timeless}
        for name, value in (usual | {"limit": int(min(setup.limit, 2**62))} | changes).items():
            sampling[name] = value
        return sampling


@dataclass
class _Episode:
    numbers: list[Floats] = field(default_factory=list)  # They are the observations of its first steps.
    steps: int = 0
    idle: int = 0
    choices: int = 0  # Legal actions, over all its steps.
    cut: bool = False
    timed_out: bool = False


def _play_at_random(
    opened: SeededEnv, conventions: Conventions, encoder: Encoder, seed: int, longest: float, deadline: float
) -> _Episode:
    opened.prepare(seed)
    stepper = stepper_for(opened.env, conventions, *reset_any(opened.env, seed=seed))
    played, unpaid = _Episode(), set[int]()
    for _ in itertools.chain([0.0], random_steps(stepper, seed)):
        if played.steps and any(stepper.rewards):
            check_rewards(np.array(stepper.rewards))
            unpaid.clear()
        if (
            stepper.mover == GAME_OVER
            or played.steps >= longest
            or (played.steps > 1 and time.perf_counter() > deadline)
        ):
            break
        numbers = encoder.read(stepper.observation)
        if not np.isfinite(numbers).all():
            raise InputError(f"a model needs finite observations, not {stepper.observation!r:.200}")
        played.numbers += [numbers] * (played.steps < max(min(_KEPT_NUMBERS // len(numbers), 100), 8))
        played.steps += 1
        played.idle += (key := hash(numbers.tobytes())) in unpaid
        unpaid.add(key)
        played.choices += 0 if conventions.in_parts else len(stepper.legal())
    played.cut, played.timed_out = stepper.mover != GAME_OVER, stepper.timed_out
    return played


def _random_episodes(
    opened: SeededEnv, spec: EnvSpec, encoder: Encoder, seconds: float | None
) -> list[_Episode]:
    allowed = (
        math.inf if seconds is None or spec.always_ends else max(_SHARE_OF_SECONDS * seconds, _FEWEST_SECONDS)
    )
    deadline, episodes = time.perf_counter() + allowed, list[_Episode]()
    longest = 50 * _LONG if spec.always_ends else _LONG
    while len(episodes) < 2 or (len(episodes) < _EPISODES and sum(one.steps for one in episodes) < _STEPS):
        episode = _play_at_random(opened, spec.conventions, encoder, len(episodes), longest, deadline)
        if episode.cut and episode.steps < _LONG and episodes and not episodes[0].cut:
            break
        episodes.append(episode)
    return episodes


def check_rewards(rewards: Any) -> None:
    if not (largest := float(np.abs(rewards).max(initial=0))) <= LARGEST_REWARD:
        raise InputError(
            f"a model needs rewards within ±{LARGEST_REWARD:g}, and the env gave {largest:g}: scale them down"
        )


def _shows_the_time(episodes: list[_Episode]) -> bool:
    """Whether a number moves one way with every step, and alike in every episode."""
    runs = [np.array(episode.numbers) for episode in episodes if len(episode.numbers) > 1]
    if not runs:
        return False
    longest = max(runs, key=len)
    changes = np.diff(longest, axis=0)
    steady = (changes > 0).all(axis=0) | (changes < 0).all(axis=0)
    return bool(np.any(steady & np.all([(run == longest[: len(run)]).all(axis=0) for run in runs], axis=0)))


def _clone_cost(env: Any, spec: EnvSpec) -> float:
    """The spec has the time of the general way to copy, which a plain env is spared."""
    whole, rng = Cloner(env), np.random.default_rng(0)
    copy = (whole if whole.hooked else Cloner(EnvView(env).inner)).copier()
    return min(timeit.repeat(lambda: copy(rng), number=1, repeat=3)) / (spec.step_seconds + 1 / PYTHON_RATE)


def _stored(task: Task) -> tuple[str, dict[str, Any]]:
    """The env's name and arguments."""
    name = (stored := task.stored())["env"]
    if getattr(task.source, "func", None) is make_aec and task.source.args:
        name = task.source.args[0]
    if hasattr(task.source, "func") and hasattr(task.source, "__name__"):  # `--compile` gives such a source.
        name = task.name
    return name, stored["env_kwargs"]


def _name_of(agent: Any) -> Any:
    return agent.heuristic_name if type(agent) is Heuristic else agent


def _setups(task: Task, request: Request, needs: Needs, spec: EnvSpec, limit: float) -> tuple[Setup, Setup]:
    """The setup in which it learns, and that in which it is scored."""
    training = Setup(task, replace(needs, every_seat=True), spec, limit)
    if len(spec.conventions.agents) == 1:
        return training, training
    alone = Setup(
        task, replace(needs, opponent=_name_of(task.opponent) if request.opposed else STRONGEST), spec, limit
    )
    return alone if request.opposed else training, alone


def _require_fitting_actions(conventions: Conventions, request: Request) -> None:
    if (
        request.model is not None
        and conventions.in_parts == core_of(request.model).metadata.listed
        and isinstance(conventions.indexes[0].space, spaces.Discrete) is False
    ):
        raise InputError(
            "model cannot go on here: this env's masks or is_legal need its actions in another form"
        )
    if (
        not conventions.in_parts
        and conventions.most_actions > MOST_OUTPUTS
        and not isinstance(conventions.indexes[0].space, spaces.Discrete)
    ):
        raise InputError(
            f"with more than {MOST_OUTPUTS:,} actions, a model needs a mask for each part, "
            "and not for each combination"
        )


def _warn_of_running_scales(view: EnvView) -> None:
    for layer in view.layers[:-1]:
        if {"obs_rms", "return_rms"} & vars(layer).keys() and getattr(layer, "update_running_mean", True):
            warnings.warn(
                f"{type(layer).__name__} rescales by running statistics, which differ in each copy of the "
                "env, so the model depends on workers= and may not fit another copy. "
                "learn scales by itself: remove the wrapper.",
                stacklevel=4,
            )


def survey(task: Task, request: Request) -> Survey:
    """It refuses an env that a model cannot learn in."""
    earlier, stored = request.model, _stored(task)
    with task.opened() as (opened, started):
        view = EnvView(opened.env)
        made = getattr(view.inner, "spec", None)  # A function that calls `gymnasium.make` leaves this too.
        config = overridden(tuned(made.id, made.kwargs) if made else tuned(*stored), request.config)
        observations, actions, _ = fit.spaces_of(view)
        if len(view.agents) > MAX_PLAYERS:
            raise InputError(f"a model takes at most {MAX_PLAYERS} agents")
        if earlier is not None:
            core_of(earlier).meet(view)
        _warn_of_running_scales(view)
        if unread := unread_keys(view.observation_spaces[0]):
            warnings.warn(
                f"The model leaves out the observation's {unread}, which are not numbers.", stacklevel=3
            )
        most_listed = core_of(earlier).most_listed if earlier else _MOST_LISTED
        spec, rules, limit = inspect_env(view, *started, most_listed), fit.rules_of(view), view.steps_left
        conventions = spec.conventions
        _require_fitting_actions(conventions, request)
        encoder = Encoder(observations)
        may_look = (
            not conventions.in_parts
            and not (spec.deals and spec.compiled_rules)  # Its copies keep their hidden state as it learns.
            and verdicts.verdict_on(view, conventions).word == NO
            and not conventions.simultaneous
        )
        knots = [] if earlier else choose_knots(opened.env, conventions, encoder, started)
        episodes = _random_episodes(opened, spec, encoder, request.seconds)
        rules = {
            name: value
            for name, value in rules.items()
            if fit.rules_of(EnvView(opened.env)).get(name) == value
        }
        numbers = np.array([row for episode in episodes for row in episode.numbers]).reshape(
            -1, encoder.numbers
        )
        if not len(numbers):
            raise InputError(f"the episodes of {task.name} end before the learner's first move")
        middle = np.median(numbers, axis=0)
        # Compiled code reads a game's observations as they are.
        far = (abs(middle) > _FAR_FROM_ZERO * np.ptp(numbers, axis=0)) & (not spec.compiled_rules)
        doubling = list(range(encoder.numbers)) if config.octave_inputs else []
        origin = np.where(far & (not doubling), middle, 0.0)
        encoder = core_of(earlier).encoder if earlier else Encoder(observations, origin, doubling)
        reading: Any = {"encoder": encoder, "most_listed": most_listed, "policy_name": "policy"}
        training, scoring = _setups(
            task, request, Needs(_name_of(request.policy), plays_episodes=True, **reading), spec, limit
        )
        opened.prepare(0)
        started = reset_any(opened.env, seed=0)
        make = choose_backend(training.needs, opened.env, *started, spec).make
        clone_cost = _clone_cost(opened.env, spec) if request.seconds and spec.tried else 0.0
        afterstates = spec.has_afterstates and make().spec.has_afterstates
    seats = 1 if request.opposed else len(view.agents)
    if earlier is not None and core_of(earlier).metadata.seats != seats:
        kind = "by self-play" if core_of(earlier).metadata.seats > 1 else "for one seat"
        raise InputError(f"model learned {kind}, and can only go on that way")
    endless = any(episode.cut for episode in episodes)
    unseen = min([limit, *(episode.steps for episode in episodes if episode.timed_out)])
    timeless = unseen < math.inf and not _shows_the_time(episodes)
    steps = sum(one.steps for one in episodes)
    horizon = math.sqrt(_SHORTEST_HORIZON**2 + request.steps_at(PYTHON_RATE))
    discount = 1 / min(unseen, horizon) if timeless or endless else 0.0
    discount = max(discount, _IDLE_PRICE * sum(one.idle for one in episodes) / steps)
    sparse = conventions.most_actions > _SPARSE * sum(one.choices for one in episodes) / steps
    by_value = sparse and afterstates if config.act_by_value is None else config.act_by_value
    about = Metadata(
        *stored,
        describe(task.opponent) if request.opposed else None,
        observations,
        actions,
        rules,
        seats,
        gamma=1 - discount,
        listed=not conventions.in_parts,
        knots=knots,
        components=(config.components or _COMPONENTS) if spec.parts > 1 and not spec.constrained else 1,
        doubling=doubling,
        afterstates=afterstates,
        draws=DRAWS * by_value,
        timeless=timeless,
        constrained=conventions.constraint_depth is not None,
        unmasked=not conventions.has_masks,
    )
    if earlier:
        about = replace(about, **{name: getattr(core_of(earlier).metadata, name) for name in _INHERITED})
        if about.draws and about.afterstates and not afterstates:
            raise InputError(
                "model values positions before their chance, so it can go on only in its game, "
                "without wrappers or policy="
            )
    may_look &= afterstates or not about.afterstates
    if request.config.act_by_value and not may_look:
        raise InputError(
            "act_by_value=True needs actions that can be listed, one mover at a time, and copies of the env "
            "that are known not to peek"
        )
    by_value = about.draws > 0 if request.config.act_by_value is None else request.config.act_by_value
    gamma = about.gamma if config.gamma is None else config.gamma
    length = math.inf if endless else float(np.mean([episode.steps for episode in episodes]))
    return Survey(
        replace(about, gamma=gamma, draws=DRAWS * (by_value and may_look)),
        encoder,
        training,
        scoring,
        len(view.agents),
        limit,
        length,
        timeless or endless,
        not all(episode.cut or episode.timed_out for episode in episodes),
        clone_cost,
        (numbers - encoder.origin).astype(np.float32),
        config,
    )


def validation_setup(task: Task, found: Survey) -> Setup:
    """It scores as `found.scoring` does, in another env that the model must fit."""
    needs, own = found.scoring.needs, found.metadata
    with task.opened() as (opened, started):
        view = EnvView(opened.env)
        observations, actions, _ = fit.spaces_of(view)
        difference = first_difference(
            {"observations": own.observations, "actions": own.actions, "agents": found.seats},
            {"observations": observations, "actions": actions, "agents": len(view.agents)},
        )
        if difference:
            raise InputError(f"validation_env must have the spaces of env, but its {difference}")
        spec = inspect_env(view, *started, needs.most_listed)
        if (spec.parts, spec.actions) != (found.scoring.spec.parts, found.scoring.spec.actions):
            raise InputError("validation_env must give its masks and is_legal in the same form as env")
        return Setup(task, needs, spec, view.steps_left)
