"""The moves that led to a position, in a PettingZoo env that keeps no history but has a `redeal`.

They are found by playing on from the player's last turn, or from a reset, until it sees what it now sees.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from vr_envs.cloning.belief.history import snapshot
from vr_envs.cloning.copying.cloner import Cloner
from vr_envs.cloning.copying.contents import attribute_keys, is_generator
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.steppers import stepper_for
from vr_envs.core.frame import GAME_OVER

_TRIES, _MOST_RESETS, _FEWEST_RESETS, _LONGEST = 400, 4000, 200, 60


class _Turn(NamedTuple):
    """`steady` has the attributes that have not changed since. Only those can take a new deal's values."""

    env: Any
    action: Any
    steady: dict[str, Any]


def _keys(env: Any) -> dict[str, Any]:
    return attribute_keys(layers(env)[-1:])


class PastMoves:
    """It follows one seat."""

    def __init__(self, conventions: Conventions) -> None:
        self._conventions, self._resets = conventions, _MOST_RESETS
        self._turns, self._generators = list[_Turn](), list[Any]()
        self._last: Any = None

    def follow(self, env: Any, own_move: int | None, rng: np.random.Generator) -> bool:
        """`own_move` is the index that the planner last chose. Returns whether the moves were found."""
        held = [one for one in vars(layers(env)[-1]).values() if is_generator(one)]
        # A seeded reset replaces the env's generators.
        goes_on = self._last is not None and list(map(id, held)) == list(map(id, self._generators))
        root, found = stepper_for(snapshot(env, [], None), self._conventions), None
        if goes_on:
            last = Cloner(self._last, use_hook=False)
            found = self._search(lambda _: last.copy_with(copy.deepcopy), root, own_move, _TRIES, rng)
        if found is None:
            copier, self._turns = Cloner(root.env, use_hook=False).copier(), []

            def begin(seed: int) -> Any:
                (fresh := copier(np.random.default_rng(seed))).reset(seed=seed)
                return fresh

            found = self._search(begin, root, None, self._resets, rng)
            # Where a hand is one of millions, that can never succeed.
            self._resets = _MOST_RESETS if found else max(self._resets // 2, _FEWEST_RESETS)
        self._last, self._generators = root.env, held
        if found:
            turns, then, now = self._turns + found[0], _keys(found[1]), _keys(env)
            steady = [
                {name: now.get(name) for name, key in one.steady.items() if then.get(name) == key}
                for one in turns
            ]
            self._turns = [one._replace(steady=own) for one, own in zip(turns, steady, strict=True)]
        return bool(found)

    def _search(
        self,
        begin: Callable[[int], Any],
        root: Any,
        own_move: int | None,
        tries: int,
        rng: np.random.Generator,
    ) -> tuple[list[_Turn], Any] | None:
        """Play at random until the root's view comes up. Returns the rivals' turns and the env at the end."""
        wanted = root.quick_key()
        for seed in rng.integers(2**32, size=tries).tolist():
            stepper, moves = stepper_for(begin(seed), self._conventions), list[Any]()
            while stepper.mover != GAME_OVER and len(moves) < _LONGEST:
                own = stepper.mover == root.mover
                if own and stepper.quick_key() == wanted:
                    return self._again(begin(seed), moves, root.mover)
                if own and (moves or own_move is None) and rng.random() < 0.5:
                    break
                usual = own and not moves and own_move is not None and seed % 4 and stepper.allows(own_move)
                stepper.step((moves := [*moves, own_move if usual else stepper.draw(rng)])[-1])
        return None

    def _again(self, env: Any, moves: list[Any], seat: int) -> tuple[list[_Turn], Any]:
        stepper, turns = stepper_for(env, self._conventions), []
        for move in moves:
            if stepper.mover != seat:
                turns.append(_Turn(snapshot(env, [], None), stepper.action(move), _keys(env)))
            stepper.step(move)
        return turns, env

    def under(self, dealt: Any, changed: set[str]) -> Iterator[tuple[Any, Any]]:
        """Each rival's env and action, had the `changed` attributes held then what they do in `dealt`."""
        own = vars(layers(dealt)[-1])
        for turn in self._turns:
            if names := changed & turn.steady.keys():
                vars(layers(turn.env)[-1]).update({name: own[name] for name in names})
                yield turn.env, turn.action

    def changed_by(self, deals: list[Any]) -> set[str]:
        real = _keys(self._last)
        return {name for one in deals for name, key in _keys(one).items() if real.get(name) != key}
