"""How a gradient moves the parameters: iRPROP⁻ (Igel and Hüsken, 2000), or ascent with momentum."""

from dataclasses import dataclass, replace

import numpy as np

from vr_agents.tuning.gradients import Slope
from vr_agents.tuning.settings import Settings
from vr_envs.core.frame import Floats

_SMALLEST_STEP = 1e-9  # It is a share of the scale.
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
    # The plain methods' sizes decay with Spall's exponent.
    sizes = settings.coupling * climber.steps if settings.resilient else climber.scale / (update + 1) ** 0.101
    # Cut short on one side only, a perturbation measures the slope somewhere else.
    room = abs(settings.bounds - climber.x[:, None]).min(axis=1)
    return np.clip(room, sizes / 8, sizes)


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
    effects = abs(gradient) * climber.steps
    signs = np.sign(gradient) * (effects > 1e-12 * effects.max())
    agreement = signs * climber.last
    # At a bound, a wide one-sided difference can point outwards although the optimum is just inside.
    blocked = (signs != 0) & (settings.clip(climber.x + signs * climber.steps) == climber.x)
    steps = climber.steps * np.where((agreement < 0) | blocked, shrink, np.where(agreement > 0, grow, 1.0))
    steps = np.where(blocked, np.maximum(steps, np.minimum(climber.steps, climber.scale / 1000)), steps)
    # Steps outgrow the scale only as far as the parameter has shown that it must travel.
    largest = np.maximum(3 * climber.scale, abs(climber.x - settings.x0) / 4)
    steps = np.clip(steps, _SMALLEST_STEP * climber.scale, largest)
    # One parameter may be flat while the others are not.
    widest = np.minimum(100 * settings.scale, np.ptp(settings.bounds, axis=1))
    steps = np.where(signs == 0, np.maximum(np.minimum(grow * climber.steps, widest), steps), steps)
    signs = np.where(agreement < 0, 0.0, signs)
    return replace(climber, x=settings.clip(climber.x + signs * steps), steps=steps, last=signs)


def _momentum_step(settings: Settings, climber: Climber, gradient: Floats) -> Climber:
    squares = climber.steps + np.mean((gradient * climber.scale) ** 2)
    if settings.learning_rate is None:  # AdaGrad with one norm: the first move is about `scale`.
        move = climber.scale**2 * gradient / np.sqrt(np.maximum(squares, 1e-300))
    else:
        move = settings.learning_rate * gradient
    x = settings.clip(climber.x + move + settings.momentum * climber.last)
    blocked = (move != 0) & (x == climber.x) & (climber.scale > settings.scale / 1000)
    scale = climber.scale * np.where(blocked, 0.8, 1.0)  # The resilient step does the same.
    return Climber(x, scale, squares * np.where(blocked, 0.5, 1.0), x - climber.x)
