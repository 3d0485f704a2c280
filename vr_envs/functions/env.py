"""The env around a function. It is plain Python, because the function may be a user's."""

import copy
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import gymnasium
import numpy as np
from numpy.typing import NDArray

from vr_envs.core.rendering import RENDER_METADATA, Rendering
from vr_envs.support.checks import (
    InputError,
    NotRunningError,
    check_bounds,
    check_keys,
    check_list,
    check_real,
    check_result,
    check_seed,
    warn_of_options,
)
from vr_envs.support.seeds import as_generator

if TYPE_CHECKING:
    from vr_envs.drawing.canvas import Canvas


def himmelblau(x: Any) -> float:
    """0 at (3, 2), (-2.805, 3.131), (-3.779, -3.283) and (3.584, -1.848)."""
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def sinusoid(x: Any) -> float:
    """-3.5 at (90, 90)."""
    slow, fast = (math.prod(math.sin(math.pi * part / period) for part in x) for period in (180, 36))
    return -2.5 * slow - fast


class FunctionEnv(Rendering, gymnasium.Env[Any, Any]):
    """Each step fixes one coordinate. The last pays minus `function(coordinates)`.

    An action is the coordinate itself if all coordinates have the same `bounds`. Otherwise it runs from
    -1 to 1 across each coordinate's own.
    """

    metadata = RENDER_METADATA.copy()

    def __init__(
        self,
        function: Callable[[Any], float] = himmelblau,
        bounds: Any = ((-6, 6), (-6, 6)),
        render_mode: str | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"function must take an array of coordinates, not be {function!r}")
        self.function, self.bounds = function, check_bounds("bounds", bounds)
        self._set_render_mode(render_mode)
        low, high = self.bounds[0] if np.all(self.bounds == self.bounds[0]) else (-1.0, 1.0)
        self._ends = (float(np.float32(low)), float(np.float32(high)))
        self.action_space = gymnasium.spaces.Box(*self._ends, (1,), np.float32)
        self.observation_space = gymnasium.spaces.Box(0, 1, (len(self.bounds) + 1,), np.float32)
        self._chosen: tuple[float, ...] | None = None
        self._reward = 0.0

    @property
    def position(self) -> dict[str, Any]:
        return {"coordinates": list(self._coordinates())}

    def _coordinates(self) -> tuple[float, ...]:
        if self._chosen is None:
            raise NotRunningError("the env has not been reset: call env.reset() first")
        return self._chosen

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        warn_of_options(options, ["position"])
        position = (options or {}).get("position", {"coordinates": []})
        check_keys("position", position, ["coordinates"])
        given = check_list("position's coordinates", position["coordinates"])
        if len(given) >= len(self.bounds):
            raise InputError(
                f"position's coordinates must be fewer than {len(self.bounds)}, to leave a decision"
            )
        super().reset(seed=check_seed(seed))
        self._chosen = tuple(
            check_real("position's coordinates", x, *ends)
            for x, ends in zip(given, self.bounds, strict=False)
        )
        self._refresh_window()
        return self._get_obs(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        chosen, given, (lowest, highest) = self._coordinates(), np.ravel(action), self._ends
        if len(chosen) == len(self.bounds):
            raise NotRunningError("the episode is over: call env.reset() first")
        if not (given.size == 1 and given.dtype.kind in "fiu" and lowest <= np.float32(given[0]) <= highest):
            raise InputError(f"action must be one number from {lowest:g} to {highest:g}, not {action!r}")
        low, high = self.bounds[len(chosen)]
        share = (float(given[0]) - lowest) / (highest - lowest or 1.0)
        chosen += (float(min(max(low + share * (high - low), low), high)),)
        last = len(chosen) == len(self.bounds)
        reward = -check_result("function", self.function(np.array(chosen)), chosen) if last else 0.0
        self._chosen, self._reward = chosen, reward
        self._refresh_window()
        return self._get_obs(), reward, last, False, {}

    def _get_obs(self) -> NDArray[np.float32]:
        """Each chosen coordinate's place within its bounds, then the share of coordinates chosen."""
        chosen, observation = self._coordinates(), np.zeros(len(self.bounds) + 1, np.float32)
        for index, (x, (low, high)) in enumerate(zip(chosen, self.bounds, strict=False)):
            observation[index] = (x - low) / (high - low or 1.0)
        observation[-1] = len(chosen) / len(self.bounds)
        return observation

    def _describe(self) -> str:
        shown = [f"{x:.4g}" for x in self._coordinates()]
        return f"x = ({', '.join(shown + ['?'] * (len(self.bounds) - len(shown)))})"

    def _draw(self, canvas: "Canvas") -> None:
        from vr_envs.functions.drawing import draw_map, draw_sliders

        chosen, size = self._coordinates(), len(self.bounds)
        status = f"value {-self._reward:.5g}" if len(chosen) == size else f"{len(chosen)} of {size} chosen"
        canvas.heading(type(self).__name__.removesuffix("Env"), status)
        # A user's function may be slow, random or counted, so drawing never calls it.
        mapped = self.function in (himmelblau, sinusoid) and size == 2
        if mapped:
            draw_map(canvas, self.function, self.bounds, chosen)
        draw_sliders(canvas, self.bounds, chosen, 490 if mapped else 24)

    def clone_with_rng(self, rng: int | np.random.Generator) -> Self:
        twin = copy.copy(self)
        twin.np_random = as_generator(rng)
        return twin


class Himmelblau(FunctionEnv):
    def __init__(self, render_mode: str | None = None) -> None:
        super().__init__(himmelblau, [(-6, 6)] * 2, render_mode)


class Sinusoid(FunctionEnv):
    def __init__(self, render_mode: str | None = None) -> None:
        super().__init__(sinusoid, [(0, 180)] * 2, render_mode)
