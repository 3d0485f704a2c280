"""Looks an env over before learning: how it will be played, and what random episodes show of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vr_agents.evaluation.seeding import SeededEnv
from vr_agents.evaluation.task import Task
from vr_agents.heuristic import Heuristic
from vr_agents.learning.compiled_arena import CompiledArena
from vr_agents.learning.python_arena import PythonArena
from vr_agents.learning.sittings import Setup, Sitting
from vr_agents.model import fit
from vr_agents.model.contents import About
from vr_agents.model.encoding import MOST_ACTIONS, Encoder, count_actions
from vr_agents.model.learned import Model
from vr_agents.runs.describing import describe
from vr_agents.runs.workers import Pool
from vr_envs.cloning.stepping.probing import probe
from vr_envs.cloning.stepping.profile import Profile
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.core.frame import GAME_OVER, MAX_PLAYERS, Floats
from vr_envs.core.match import Match
from vr_envs.core.registry import make_aec
from vr_envs.support.checks import InputError

# Random episodes are played until there are this many, or at least two and this many steps.
_EPISODES, _STEPS = 16, 500
_ENDLESS = 1000  # Steps, as the planners' default horizon. An episode of a Python env is cut here,
_LONGER_THAN_RANDOM = 10  # unless random ones end and are within this factor of it.
_LONGEST_GAME = 100_000
_FARTHEST_SIGHT = 100  # Steps. Where the time is unknown, values are discounted over at most so many.
_IDLE_SHARE = 0.05  # If so many steps come back to a state for nothing, dawdling needs a price.
_FAR_FROM_ZERO = 100  # Times its spread, beyond which float32 would blur a number.


@dataclass(frozen=True)
class Survey:
    """How to learn in one env.

    Attributes:
        practice, exam: where it learns, and where it is scored. After self-play the exam has an opponent.
        hides: whether it is a compiled game with hidden state.
        redeals: whether that can be dealt again without bias, since no rival's moves tell of it.
        length: the mean number of decisions in a random episode.
    """

    about: About
    origin: Floats
    practice: CompiledArena | PythonArena
    exam: CompiledArena | PythonArena
    hides: bool
    redeals: bool
    longest: int
    timeless: bool
    length: float


@dataclass
class _Episode:
    numbers: list[Floats]
    idle: int = 0
    cut: bool = False
    timed_out: bool = False


def _play_at_random(setup: Setup, opened: SeededEnv, episode: int, longest: int) -> _Episode:
    opened.prepare(episode)
    sitting, rng = Sitting.begin(setup, opened.env, 0, episode)[0], np.random.default_rng(episode)
    played, unpaid = _Episode([]), set[bytes]()
    while sitting.mover != GAME_OVER and len(played.numbers) < longest:
        observation = sitting.walker.observation
        played.numbers.append(
            numbers := setup.encoder.read(observation["observation"] if setup.keyed else observation)
        )
        played.idle += numbers.tobytes() in unpaid
        unpaid.add(numbers.tobytes())
        if any(sitting.step(int(rng.choice(sitting.walker.legal())), len(played.numbers))):
            unpaid.clear()
    played.cut, played.timed_out = sitting.mover != GAME_OVER, sitting.walker.timed_out
    return played


def _shows_the_time(episodes: list[_Episode]) -> bool:
    """Whether some number moves one way with every step, and alike in every episode."""
    runs = [np.array(episode.numbers) for episode in episodes if len(episode.numbers) > 1]
    if not runs:
        return False
    longest = max(runs, key=len)
    changes = np.diff(longest, axis=0)
    steady = (changes > 0).all(axis=0) | (changes < 0).all(axis=0)
    return bool(np.any(steady & np.all([(run == longest[: len(run)]).all(axis=0) for run in runs], axis=0)))


def _compiled_arenas(
    subject: Subject, task: Task, self_play: bool, workers: int
) -> list[CompiledArena] | None:
    match = subject.match
    if match is None or not subject.shows_raw_observations or subject.wrappers_choose_the_start:
        return None
    if subject.gym:
        arena = CompiledArena(match, False, subject.steps_left, workers)
        return None if subject.inner.rival is not None else [arena, arena]
    if type(task.opponent) is not Heuristic:
        return None
    rival = match.game.heuristic_names()[-1] if self_play else task.opponent.heuristic_name
    exam = CompiledArena(Match(match.game, 0, rival), True, math.inf, workers)
    return [CompiledArena(match, False, math.inf, workers) if self_play else exam, exam]


def survey(task: Task, opposed: bool, pool: Pool, earlier: Model | None = None) -> Survey:
    """It refuses an env that a model cannot learn in."""
    with task.opened() as (opened, started):
        subject = Subject(opened.env)
        observations, actions, keyed = fit.spaces_of(subject)
        if count_actions(actions) > MOST_ACTIONS or len(subject.agents) > MAX_PLAYERS:
            raise InputError(f"a model takes at most {MOST_ACTIONS:,} actions and {MAX_PLAYERS} agents")
        if earlier is not None:
            earlier._meet(subject)
        self_play, rules = not opposed and len(subject.agents) > 1, fit.rules_of(subject)
        arenas: Any = _compiled_arenas(subject, task, self_play, pool.size)
        profile = Profile(subject) if arenas else probe(subject, *started)
        setup = Setup(task, profile, Encoder(observations), keyed, task.opponent if opposed else None)
        longest = (
            min(subject.steps_left, _LONGEST_GAME)
            if arenas or subject.steps_left < math.inf
            else _ENDLESS * _LONGER_THAN_RANDOM
        )
        episodes: list[_Episode] = []
        while len(episodes) < 2 or (
            len(episodes) < _EPISODES and sum(len(one.numbers) for one in episodes) < _STEPS
        ):
            episodes.append(_play_at_random(setup, opened, len(episodes), int(longest)))
        rules = {
            name: value
            for name, value in rules.items()
            if fit.rules_of(Subject(opened.env)).get(name) == value
        }
    lengths = [len(episode.numbers) for episode in episodes]
    numbers = np.array([row for episode in episodes for row in episode.numbers]).reshape(
        -1, setup.encoder.numbers
    )
    if not len(numbers):
        raise InputError(f"the episodes of {task.name} end before the learner's first move")
    if arenas or subject.steps_left == math.inf:
        endless = any(episode.cut for episode in episodes) and not arenas
        longest = _ENDLESS if endless else max(_ENDLESS, _LONGER_THAN_RANDOM * max(lengths))
    limit = min(
        [
            subject.steps_left,
            *(min(len(one.numbers), longest) for one in episodes if one.cut or one.timed_out),
        ]
    )
    timeless = limit < math.inf and not _shows_the_time(episodes)
    dawdles = sum(episode.idle for episode in episodes) > _IDLE_SHARE * len(numbers)
    sight = min(limit, _FARTHEST_SIGHT) if timeless else _FARTHEST_SIGHT if dawdles else math.inf
    if earlier is not None and earlier._about.seats != (len(subject.agents) if self_play else 1):
        kind = "by self-play" if earlier._about.seats > 1 else "for one seat"
        raise InputError(f"model learned {kind}, and can only go on that way")
    if earlier is not None:
        setup.encoder.origin = earlier._encoder.origin
    elif subject.game_inside is None:  # Compiled code reads a game's observations as they are.
        middle = np.median(numbers, axis=0)
        setup.encoder.origin = np.where(abs(middle) > _FAR_FROM_ZERO * np.ptp(numbers, axis=0), middle, 0.0)
    if not arenas:
        practice = PythonArena(setup, pool)
        arenas = [
            practice,
            PythonArena(replace(setup, opponent=task.opponent), pool) if self_play else practice,
        ]
    stored = task.stored()
    if getattr(task.source, "func", None) is make_aec and task.source.args:
        stored |= {"env": task.source.args[0]}
    opponent = describe(task.opponent) if opposed else None
    about = About(
        stored["env"],
        stored["env_kwargs"],
        opponent,
        observations,
        actions,
        rules,
        arenas[0].seats,
        1 - 1 / sight,
    )
    hides = isinstance(arenas[0], CompiledArena) and arenas[0].match.game.rules.redeal is not None
    redeals = hides and arenas[0].rivals_tell_nothing
    return Survey(
        about,
        setup.encoder.origin,
        arenas[0],
        arenas[1],
        hides,
        redeals,
        int(longest),
        timeless,
        float(np.mean(lengths)),
    )
