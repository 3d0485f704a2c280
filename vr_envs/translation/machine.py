"""A translated env with a root state and a simulated one, as Python drives it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from vr_envs.core.frame import MAX_PLAYERS, Floats
from vr_envs.spaces.actions import ActionIndex, ActionParts, assemble, numbers_of
from vr_envs.translation.building import Built, size_of
from vr_envs.translation.runtime import draws, serving
from vr_envs.translation.runtime.serving import HEADER, IN_PYTHON, MOVES, RESTARTED, VISIBLE


class State:
    """One compiled copy of the env. `numbers` is the size of an observation, and `masked` of a mask.

    Attributes:
        env, start: the Python env and the `chance` from which its logged moves began, unless `RESTARTED`.
        info: that of the last step that was taken in Python.
        replayed: the supervisor's own.
    """

    env: Any = None
    start: Any = None
    info: Any = None
    replayed: Any = None

    def __init__(self, built: Built, numbers: int = 0, masked: int = 0) -> None:
        self.built, self.numbers = built, numbers
        self.chance = np.zeros(draws.COUNTS + built.unit.place_count, np.int64)
        self.chance[draws.SORTS] = built.unit.has_sets
        self.status, self.out = np.zeros(serving.STATUS_WORDS, np.int64), np.zeros(HEADER + numbers + masked)
        self._memory, self.address = built.module.new_state(
            self.chance, self.status, self.out, built.marks, numbers
        )

    def load(self, env: Any, values: tuple[Any, ...] | None) -> None:
        """`values` are what `Unit.read` gives. With None, the state lives in Python."""
        self.env, self.start, self.replayed = env, self.chance.copy(), None
        self.status[MOVES], self.status[RESTARTED], self.status[IN_PYTHON] = 0, 0, values is None
        if values is not None:
            self.built.module.load(self.address, values)

    def dump(self, parts: int) -> tuple[Floats, tuple[Any, ...]]:
        """Its logged moves, whose actions have so many parts, and its fields."""
        log, *fields = self.built.module.dump(self.address)
        width = serving.MOVE_HEADER + parts
        return log[: self.status[MOVES] * width].reshape(-1, width), tuple(fields)


class Machine:
    """`arrays` may replace any of the `Buffers`'s. `masked` is the length of the env's own masks, or 0."""

    def __init__(
        self, built: Built, env: Any, actions: Any, masked: int, context: Any = None, **arrays: Any
    ) -> None:
        self.built, self._space = built, env.observation_space
        self._sizes = size_of(env.observation_space), masked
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
        self.buffers = own | arrays
        self.context = np.zeros(serving.CONTEXT_WORDS, np.int64) if context is None else context
        self._buffers, self.context[serving.BUFFERS] = built.module.new_buffers(
            tuple(map(self.buffers.get, serving.BUFFER_FIELDS))
        )
        self.context[serving.SERVE], self.states = built.address, dict[int, State]()
        for place in (serving.REAL, serving.SIMULATED):
            self.put(place, self.new_state())

    def new_state(self) -> State:
        return State(self.built, *self._sizes)

    def load(self, state: State, env: Any, observation: Any, seed: int = 0, mirrored: int = 0) -> bool:
        """Returns whether the env suits the translation. If not, the state lives in Python."""
        state.chance[draws.SEED], state.chance[draws.MIRRORED], state.chance[draws.COUNTS :] = (
            seed,
            mirrored,
            0,
        )
        state.load(env, values := self.built.unit.read(env) if self.built.unit.fits(env) else None)
        state.out[VISIBLE] = observation is not None
        if observation is not None:
            state.out[HEADER : HEADER + state.numbers] = numbers_of(self._space, observation)
        return values is not None

    def put(self, place: int, state: State) -> None:
        """`place` is `REAL`, `SIMULATED` or `RULE`."""
        self.states[place], self.context[place] = state, state.address

    def ask(self, request: int, argument: int = 0, built: Built | None = None) -> int:
        """Compiled code's own answer, or error."""
        (built or self.built).module.entry(self.context, request, argument)
        return int(self.context[serving.RESULT])

    def observe(self, state: State) -> Floats:
        """Its `out`, with the observation built."""
        if state.out[VISIBLE] >= serving.DEFERRED:
            self.ask(serving.OBSERVE, state.address)
        return state.out

    def observation_of(self, state: State) -> Any:
        """It must have been built."""
        out = state.out
        return assemble(self._space, iter(out[HEADER:].tolist())) if out[VISIBLE] else None


def keys_in(space: Any) -> Iterator[list[str]]:
    if isinstance(space, spaces.Dict):
        yield list(space.spaces)
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.values() if isinstance(space, spaces.Dict) else space.spaces:
            yield from keys_in(part)
