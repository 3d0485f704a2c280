"""What `learn` was asked for, the constants that it learns by, and how far it has come."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from vr_agents.model.learned import Model


@dataclass(frozen=True)
class Request:
    """`learn` describes each. One of `seconds` and `steps` is None."""

    seconds: float | None
    steps: int | None
    opposed: bool
    policy: Any
    model: Model | None
    hidden: tuple[int, ...] | None
    gamma: float | None
    callback: Callable[[Model], Any] | None


@dataclass(frozen=True)
class Recipe:
    """How to learn where steps are cheap, or where they are dear. `collector.SAMPLING` has the first four."""

    copies: int
    depth: int
    most_steps: int
    branching: float
    temperature: float  # It starts at this, in units of the trainer's `gap`.
    round_steps: int  # A round has at most so many.
    learning_rate: float
    lambda_: float  # The returns' λ. With much less, Dominion's long game is not learned.
    polyak: float  # The newest networks' share in those that act, which smooths the noise of fitting.
    replays: bool
    steps_a_second: float  # Roughly, to size networks on a budget of steps.
    widening: float  # The seconds beyond which wider networks pay. At ten times that they widen again.
    epsilon: float = 0.3  # It starts at this.
    fits: float = (
        12  # Of each replayed row, on a budget of steps. On one of time, it fits as long as it played.
    )


COMPILED = Recipe(8, 0, 6, 1.0, 0.1, 16_384, 0.003, 0.85, 0.4, False, 1e6, 120)
PYTHON = Recipe(4, 2, 0, 1.0, 0.25, 4096, 0.002, 0.6, 0.5, True, 2e4, 45)
# Steps from `compile_env` are cheaper than fitting them again.
TRANSLATED = replace(PYTHON, replays=False, round_steps=8192, steps_a_second=2e5, widening=60)
# A clone of a physical world costs many steps, and an action there takes several to tell.
PHYSICAL = replace(PYTHON, depth=8, branching=0.05, lambda_=0.7)
# A game pays only at its end, so its values need long returns and many episodes.
GAME = replace(PYTHON, depth=1, branching=0.25, lambda_=0.9)
# In self-play without chance nothing needs cancelling, and only exploring makes games differ.
BOARD = replace(PYTHON, copies=7, depth=1, lambda_=0.7, epsilon=0.6)

_NARROWEST, _MANY_INPUTS = 64, 100
_FEW_STEPS, _MOST_FITTED = 1_000_000, 1_600_000


def for_compiled(is_game: bool, request: Request) -> Recipe:
    """A small budget of steps makes even compiled ones dear, so each is used as a Python env's is.

    To fit so few steps again and again would cost an earlier model its skill.
    """
    usual, steps = COMPILED if is_game else TRANSLATED, request.steps
    if steps is None or steps > _FEW_STEPS or request.model is not None:
        return usual
    frugal = replace(PYTHON, copies=3, depth=1, lambda_=COMPILED.lambda_) if is_game else PYTHON
    return replace(frugal, steps_a_second=usual.steps_a_second, fits=min(frugal.fits, _MOST_FITTED / steps))


def choose_hidden(recipe: Recipe, request: Request, inputs: int) -> tuple[int, ...]:
    """Where steps are dear, wide observations get wider networks sooner."""
    seconds = request.seconds or (request.steps or 0) / recipe.steps_a_second
    sooner = 3 if recipe.replays and inputs >= _MANY_INPUTS else 1
    doublings = (seconds * sooner > recipe.widening) + (seconds > 10 * recipe.widening)
    return request.hidden or (_NARROWEST << doublings,) * 2


@dataclass
class Status:
    """How far a run has come."""

    steps: int = 0
    seconds: float = 0.0
    rounds: int = 0
    stage: int = 0
    finished: bool = False
    upgraded: bool = False  # Whether it goes on from a checkpoint of format 1.
    # These are about collecting data.
    turn: int = 0  # This actor plays next.
    lowest: float = 0.0  # No reward has been lower.
    highest: float = 0.0  # No reward has been higher.
    pays_early: bool = False  # Whether any reward has come before an episode's end.
    most_steps: int = 1  # The length of the longest real episode.
    ends: bool = False  # Whether any has ended by itself.
    blind: bool = False  # Whether every step so far has paid alike, and no episode has ended by itself.
    sighted: float = 0.0  # The progress at which that last held.
    # These are about fitting.
    rescaled: float = 0.0  # The progress at which the inputs last were.
    anchor: float = 0.0  # The weight of the rule's actions.
    # These are about evaluation.
    by_value: bool = False
    scoring_steps: int = 0
    longest: int = 0  # The most steps that a scored episode may take.
    best_at: float = 0.0  # The progress at which the best model came.
    before: list[float] = field(default_factory=lambda: [0, 0])  # The steps and seconds of `model=`.
    curve: list[list[float]] = field(default_factory=list)
    about: dict[str, Any] = field(default_factory=dict)  # What differs from the survey's, for the best model.

    def progress(self, request: Request) -> float:
        return self.steps / request.steps if request.steps else self.seconds / (request.seconds or 1)

    def share_of_all(self, request: Request) -> float:
        """This budget's, in all the learning that the model will have had."""
        budget = request.steps or request.seconds or 1
        return budget / (budget + self.before[0 if request.steps else 1])

    def steps_in(self, share: float, request: Request) -> float:
        """The env steps that this share of the budget affords."""
        return share * (request.steps or self.steps / max(self.progress(request), 1e-9))
