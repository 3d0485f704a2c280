"""The settings that `learn` takes where its `LearnConfig` names none."""

from dataclasses import replace

from vr_agents.learning.status import Request
from vr_agents.learning.survey import PYTHON_STEPS_A_SECOND, Survey
from vr_agents.model.config import EQUAL_TIME, LearnConfig, overridden
from vr_agents.model.learned import core_of
from vr_agents.simulators.backend import Backend
from vr_envs.support.checks import InputError

_FITS = 12.0  # On a budget of steps, a replayed step is fitted so often.
PYTHON = LearnConfig(
    learning_rate=0.002,
    td_lambda=0.6,
    batch_size=256,
    replay_ratio=_FITS,
    polyak=0.5,
    round_steps=4096,
    copies=4,
    depth=2,
    draw_steps=0,
    branching=1.0,
    joint_share=0.3,
    preference_share=0.5,
    epsilon=0.3,
    temperature=0.25,
)
# With a much lower λ, Dominion's long game is not learned.
COMPILED = replace(
    PYTHON,
    learning_rate=0.003,
    td_lambda=0.85,
    replay_ratio=0,
    polyak=0.4,
    round_steps=16_384,
    copies=8,
    depth=0,
    draw_steps=6,
    temperature=0.1,
)
# Steps from `compile_env` are cheaper than fitting them again.
TRANSLATED = replace(PYTHON, replay_ratio=0, round_steps=8192)
# A clone of a physical world costs many steps, and an action there takes several to tell.
PHYSICAL = replace(PYTHON, depth=8, branching=0.05, td_lambda=0.7)
# A game pays only at its end, so its values need long returns and many episodes.
GAME = replace(PYTHON, depth=1, branching=0.25, td_lambda=0.9)
# In self-play without chance nothing needs cancelling, and only exploring makes games differ.
BOARD = replace(PYTHON, copies=7, depth=1, td_lambda=0.7, epsilon=0.6)

_NARROWEST, _MANY_INPUTS = 64, 100
_FEW_STEPS, _MOST_FITTED = 1_000_000, 1_600_000
# A copy that takes one step is drawn so often. Near values differ too little to be told apart by one.
_DRAWS_ON_A_SCALE = 2


def fill_in(survey: Survey, backend: Backend, request: Request) -> LearnConfig:
    """Every field of the result has a value."""
    usual, given = _usual(survey, backend, request), request.config
    if request.steps is None and usual.replay_ratio:
        usual = replace(usual, replay_ratio=EQUAL_TIME)
    if request.steps and given.replay_ratio == EQUAL_TIME:
        raise InputError(f'replay_ratio="{EQUAL_TIME}" needs seconds=, since steps= never reads the clock')
    if survey.metadata.knots:
        usual = replace(usual, draw_steps=_DRAWS_ON_A_SCALE * (given.copies or usual.copies or 0))
    hidden = _hidden(backend, request, bool(usual.replay_ratio) and survey.encoder.size >= _MANY_INPUTS)
    chosen = {name: getattr(survey.metadata, name) for name in ("gamma", "components")}
    return replace(overridden(replace(usual, hidden=hidden), given), **chosen)


def _usual(survey: Survey, backend: Backend, request: Request) -> LearnConfig:
    steps, is_game = request.steps, not backend.spec.calls_python
    if backend.path == "compiled":
        # A small budget makes even compiled steps dear. But to fit them often would cost a model its skill.
        if steps is None or steps > _FEW_STEPS or request.model is not None:
            return COMPILED if is_game else TRANSLATED
        frugal = replace(PYTHON, copies=3, depth=1, td_lambda=COMPILED.td_lambda) if is_game else PYTHON
        return replace(frugal, replay_ratio=min(_FITS, _MOST_FITTED / steps))
    if survey.metadata.seats > 1 and not backend.spec.draws:
        return BOARD
    return (
        PHYSICAL if backend.spec.approximate else GAME if survey.seats > 1 and not survey.sparse else PYTHON
    )


def _hidden(backend: Backend, request: Request, sooner: bool) -> tuple[int, ...]:
    """Wider networks pay after so many seconds, or `sooner`. At ten times that they widen again."""
    if request.model is not None:
        return core_of(request.model).hidden
    compiled = (2e5, 60) if backend.spec.calls_python else (1e6, 120)
    steps_a_second, widening = compiled if backend.path == "compiled" else (PYTHON_STEPS_A_SECOND, 45)
    seconds = request.seconds or (request.steps or 0) / steps_a_second
    return (_NARROWEST << (seconds * (3 if sooner else 1) > widening) + (seconds > 10 * widening),) * 2
