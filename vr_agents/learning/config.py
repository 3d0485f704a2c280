"""What `learn` was asked for, and the constants that it learns by."""

from collections.abc import Callable
from dataclasses import dataclass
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
    """How to learn where steps are cheap, or where they are dear. See `collector.ORDERS` for the first six."""

    copies: int
    depth: int
    most_steps: int
    branching: float
    longest_hold: int
    temperature: float  # At the start, in units of the trainer's `gap`.
    round_steps: int  # At most.
    batch: int  # The rows of one gradient step.
    rate: float
    decay: float  # The returns' λ. With much less, Dominion's long game is not learned.
    polyak: float  # The newest networks' share in those that act, which smooths the noise of fitting.
    replays: bool
    nearness: float = 0.3
    epsilon: float = 0.3
    window: int = 20
    fitting: float = 1.0


COMPILED = Recipe(8, 0, 6, 1.0, 0, 0.1, 16_384, 256, 0.003, 0.85, 0.4, False)
PYTHON = Recipe(4, 3, 0, 0.5, 0, 0.25, 4096, 256, 0.002, 0.7, 0.5, True)
