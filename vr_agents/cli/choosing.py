"""The actions that a person may take now: listing them, and reading one from what was typed."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from vr_agents.display.text import printable
from vr_envs.core.frame import Mask
from vr_envs.spaces.actions import ActionIndex
from vr_envs.support.checks import InputError

_MOST_LISTED = 36


def _numbers(text: str, kind: type) -> Any:
    """It gives None if `text` is not a list of such numbers."""
    try:
        return np.array([kind(part) for part in text.strip("[]()").replace(",", " ").split()])
    except ValueError:
        return None


class DiscreteChoice:
    """`names` has one for each action of the space, or is empty."""

    def __init__(self, actions: ActionIndex, mask: Mask, names: Sequence[str]) -> None:
        self.actions, self.legal = actions, np.flatnonzero(mask).tolist()
        self.names = [printable(str(name)) for name in names] if len(names) == actions.count else []

    def label(self, index: int) -> str:
        return f"{self.actions.action(index)}" + (f" {self.names[index]}" if self.names else "")

    def __str__(self) -> str:
        if len(self.legal) > _MOST_LISTED:
            labels = [*map(self.label, self.legal[:3]), "...", self.label(self.legal[-1])]
        else:
            labels = [self.label(index) for index in self.legal]
        unbroken = ", ".join(label.replace(" ", "\N{NO-BREAK SPACE}") for label in labels)
        return textwrap.fill(unbroken, 90, subsequent_indent="  ").replace("\N{NO-BREAK SPACE}", " ")

    def read(self, text: str) -> Any:
        numbers = _numbers(text, int)
        index = self._find_name(text) if numbers is None else self.actions.index(numbers)
        if index < 0:
            raise InputError(f"{text!r} is not an action")
        if index not in self.legal:
            raise InputError(f"{self.label(index)} is illegal here")
        return self.actions.action(index)

    def _find_name(self, text: str) -> int:
        """A whole name or label, or the start of just one legal name; else -1."""
        typed, names = " ".join(text.casefold().split()), [name.casefold() for name in self.names]
        exact = [index for index, name in enumerate(names) if typed in (name, self.label(index).casefold())]
        if exact:
            return next((index for index in exact if index in self.legal), exact[0])
        begun = [index for index in self.legal if names and names[index].startswith(typed)]
        if len(begun) > 1:
            raise InputError(f"{text!r} begins more than one action")
        return begun[0] if begun else -1


class BoxChoice:
    def __init__(self, space: Box) -> None:
        self.space = space

    def __str__(self) -> str:
        ranges = zip(self.space.low.ravel(), self.space.high.ravel(), strict=True)
        return ", then ".join(f"a number from {low:g} to {high:g}" for low, high in ranges)

    def read(self, text: str) -> Any:
        numbers = _numbers(text, float if self.space.dtype.kind == "f" else int)
        if numbers is not None and numbers.size == self.space.low.size and np.all(abs(numbers) < 1e18):
            action = numbers.astype(self.space.dtype).reshape(self.space.shape)
            if action in self.space:
                return action
        raise InputError(f"{text!r} is not an action")
