"""What `learn` was asked for, and how far it has come."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from vr_agents.model.config import LearnConfig
from vr_agents.model.learned import Model


@dataclass(frozen=True)
class Request:
    """`learn` describes each. One of `seconds` and `steps` is None."""

    seconds: float | None
    steps: int | None
    opposed: bool
    policy: Any
    model: Model | None
    config: LearnConfig
    callback: Callable[[Model], Any] | None

    def steps_at(self, rate: float) -> float:
        """The budget in steps, if a second buys so many."""
        return self.steps or (self.seconds or 0) * rate


@dataclass
class Status:
    """How far a run has come."""

    steps: int = 0
    seconds: float = 0.0
    rounds: int = 0
    stage: int = 0
    finished: bool = False
    upgraded: bool = False  # Whether it goes on from a checkpoint of format 1 or 2.
    # These are about collecting data.
    turn: int = 0  # This actor plays next.
    depth: float = 0.0  # That of copies which differ. With 0 it is the `LearnConfig`'s.
    lowest: float = 0.0  # No reward has been lower.
    highest: float = 0.0  # No reward has been higher.
    pays_early: bool = False  # Whether any reward has come before an episode's end.
    most_steps: int = 1  # The length of the longest real episode.
    # These are about fitting.
    rescaled: float = 0.0  # The progress at which the inputs last were.
    anchor: float = 0.0  # The weight of the rule's actions.
    # These are about evaluation.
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
