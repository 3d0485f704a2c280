"""The Arcade Learning Environment."""

from typing import Any

import numpy as np

from vr_envs.cloning.adapters.registry import Adapter


class Emulator:
    """A restored `ALEInterface`, with fresh chance. A saved state lacks the screen and the last action."""

    def __init__(self, interface: Any, original: Any, generator: np.random.Generator) -> None:
        self._interface, self._generator = interface, generator
        self._stickiness = original._ezpickle_kwargs["repeat_action_probability"]
        self._last: Any = getattr(original.ale, "_last", None)
        reader = {"rgb": "getScreenRGB", "grayscale": "getScreenGrayscale"}.get(original._obs_type)
        self._screens = {reader: getattr(original.ale, reader)()} if reader else {}

    def act(self, *action: Any) -> Any:
        if not (self._stickiness and self._generator.random() < self._stickiness and self._last):
            self._last = action
        self._screens = {}
        return self._interface.act(*self._last)

    def reset_game(self) -> None:
        self._last, self._screens = None, {}
        self._interface.reset_game()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        method, screen = getattr(self._interface, name), self._screens.get(name)
        if screen is None:
            return method
        return lambda *out: np.copyto(out[0], screen) if out else screen.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        raise TypeError("an emulator is restored, and not copied")


def _wrap_emulator(twin: Any, original: Any, generator: np.random.Generator) -> None:
    twin.ale = Emulator(twin.ale, original, generator)


ADAPTER = Adapter(
    "ale_py.env.",
    constant_attributes=("_action_set",),
    # Only loading the game again seeds the emulator's generator, so clones draw their own sticky actions.
    spare_arguments=(("repeat_action_probability", 0.0),),
    after_restore=_wrap_emulator,
    inexact=True,
    possible_secret="they hold the console's memory, which may say more than the screen",
)
