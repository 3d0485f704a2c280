"""A translated env with a root state and a simulated one, as Python drives it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.cloning.stepping.actions import ActionIndex, ActionParts, assemble, numbers_of
from vr_envs.core.frame import MAX_PLAYERS
from vr_envs.translation import serving
from vr_envs.translation.building import Built, Loaded, size_of
from vr_envs.translation.serving import HEADER, VISIBLE


class Machine:
    """`arrays` may replace any of the `Desk`'s. `masked` is the length of the env's own masks, or 0."""

    def __init__(
        self, built: Built, env: Any, actions: Any, masked: int, context: Any = None, **arrays: Any
    ) -> None:
        self.built, self._space, self._sizes = (
            built,
            env.observation_space,
            (size_of(env.observation_space), masked),
        )
        parts, listed = ActionParts(env.action_space), isinstance(actions, ActionIndex)
        if listed:
            arrays["rows"] = np.ascontiguousarray(
                np.indices(actions.sizes).reshape(len(parts.lows), -1).T + parts.lows
            )
        own: dict[str, Any] = {name: np.zeros(2, np.int64) for name in ("dice", "drew", "coins")}
        own |= {name: np.ones(actions.count, np.int8) for name in ("mask", "root_mask")}
        own |= {
            "gains": np.zeros(MAX_PLAYERS + 1),
            "features": np.zeros(0, np.float32),
            "origin": np.zeros(0),
        }
        own |= {"rows": np.zeros((1, len(parts.lows))), "listed": listed, "shown": 0}
        own["chosen"] = np.zeros(len(parts.lows))
        own |= {name: getattr(parts, name) for name in ("lows", "highs", "levels", "starts")}
        self.desk, self.context = (
            own | arrays,
            np.zeros(serving.CONTEXT_WORDS, np.int64) if context is None else context,
        )
        self._desk, self.context[serving.DESK] = built.module.new_desk(
            tuple(map(self.desk.get, serving.DESK_FIELDS))
        )
        self.context[serving.SERVE], self.states = built.address, dict[int, Loaded]()

    def load(self, env: Any, observation: Any) -> Loaded | None:
        state = self.built.load(env, *self._sizes)
        if state is not None and observation is not None:
            state.out[VISIBLE], state.out[HEADER : HEADER + self._sizes[0]] = (
                1,
                numbers_of(self._space, observation),
            )
        return state

    def put(self, place: int, state: Loaded) -> None:
        """`place` is `REAL`, `SIMULATED` or `RULE`."""
        self.states[place], self.context[place] = state, state.address

    def ask(self, request: int, argument: int = 0, built: Built | None = None) -> int:
        (built or self.built).module.entry(self.context, request, argument)
        return int(self.context[serving.RESULT])

    def observation(self, place: int) -> Any:
        out = self.states[place].out
        return assemble(self._space, iter(out[HEADER:].tolist())) if out[VISIBLE] else None

    def last_lines(self, rule: Built | None = None) -> Iterator[Any]:
        """The statements that ran last, for an error's message."""
        for built, argument in ((rule, 0), (self.built, 0), (self.built, serving.AT_ROOT)):
            if built is not None and (line := self.ask(serving.LINE, argument, built)) >= 0:
                yield built.unit.lines[line]


def keys_in(space: Any) -> Iterator[list[str]]:
    if isinstance(space, spaces.Dict):
        yield list(space.spaces)
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.values() if isinstance(space, spaces.Dict) else space.spaces:
            yield from keys_in(part)
