"""How a gradient moves the parameters: iRPROP⁻ (Igel and Hüsken, 2000), or ascent with momentum."""

from dataclasses import dataclass, replace

import numpy as np

from vr_agents.tuning.gradients import Slope
from vr_agents.tuning.settings import Settings
from vr_envs.core.frame import Floats

_SMALLEST_STEP = 1e-9  # Of the scale.
_WIDEST_FLAT = 1e6


@dataclass(frozen=True)
class Climber:
    """All that the step rules remember.

    Attributes:
        scale: the settings' scale, widened while the objective looks flat.
        steps: RPROP's step sizes. In plain ascent, the running sum of squared gradients.
        last: RPROP's last signs. In plain ascent, the last move.
    """

    x: Floats
    scale: Floats
    steps: Floats
    last: Floats

    @classmethod
    def starting(cls, settings: Settings) -> "Climber":
        zeros = np.zeros_like(settings.x0)
        return cls(settings.x0, settings.scale, settings.scale if settings.resilient else zeros, zeros)


def perturbation_sizes(settings: Settings, climber: Climber, update: int) -> Floats:
    if settings.perturbation is not None:
        return settings.perturbation
    if settings.resilient:
        return settings.coupling * climber.steps
    return climber.scale / (update + 1) ** 0.101  # Spall's exponent.


def climb(settings: Settings, climber: Climber, slope: Slope) -> Climber:
    if slope.flat and settings.perturbation is None:
        return _widen(settings, climber)
    return (_resilient_step if settings.resilient else _momentum_step)(settings, climber, slope.gradient)


def _widen(settings: Settings, climber: Climber) -> Climber:
    """A threshold shows no slope until a perturbation crosses it."""
    widest = np.minimum(_WIDEST_FLAT * settings.scale, np.ptp(settings.bounds, axis=1))
    if not settings.resilient:
        return (
            climber
            if climber.steps.any()
            else replace(climber, scale=np.minimum(1.2 * climber.scale, widest))
        )
    steps = np.minimum(climber.steps * settings.step_factors[1], widest)
    return replace(
        climber, steps=steps, scale=climber.scale if climber.last.any() else np.maximum(climber.scale, steps)
    )


def _resilient_step(settings: Settings, climber: Climber, gradient: Floats) -> Climber:
    shrink, grow = settings.step_factors
    signs = np.sign(gradient)
    agreement = signs * climber.last
    blocked = settings.clip(climber.x + signs * climber.steps) == climber.x
    steps = climber.steps * np.where(agreement < 0, shrink, np.where((agreement > 0) & ~blocked, grow, 1.0))
    # Steps outgrow the scale only as far as the parameter has shown that it must travel.
    largest = np.maximum(3 * climber.scale, abs(climber.x - settings.x0) / 4)
    steps = np.clip(steps, _SMALLEST_STEP * climber.scale, largest)
    signs = np.where(agreement < 0, 0.0, signs)
    return replace(climber, x=settings.clip(climber.x + signs * steps), steps=steps, last=signs)


def _momentum_step(settings: Settings, climber: Climber, gradient: Floats) -> Climber:
    squares = climber.steps + np.mean((gradient * climber.scale) ** 2)
    if settings.learning_rate is None:  # AdaGrad with one norm: the first move is about `scale`.
        move = climber.scale**2 * gradient / np.sqrt(np.maximum(squares, 1e-300))
    else:
        move = settings.learning_rate * gradient
    x = settings.clip(climber.x + move + settings.momentum * climber.last)
    return replace(climber, x=x, steps=squares, last=x - climber.x)
