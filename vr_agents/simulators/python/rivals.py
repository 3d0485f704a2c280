"""Clones whose hidden state agrees with the rivals' moves so far, by `opponent_model`.

As in McRaise, even deals are weighed by how likely they make those moves. `SampleHiddenState` weighs its own.
"""

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from vr_agents.heuristic import Heuristic
from vr_agents.players import as_agent
from vr_envs.cloning.belief.history import mask_in
from vr_envs.cloning.belief.past_moves import PastMoves
from vr_envs.cloning.belief.replays import log_likelihood_of_move
from vr_envs.cloning.belief.wrapper import clone_reading
from vr_envs.cloning.copying.cloner import Cloner, Fork
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.cloning.stepping.layers import sampling_layer
from vr_envs.cloning.stepping.view import EnvView

_DEALS, _DEALS_COMPARED, _PATIENCE = 128, 4, 8
_UNREAD = (
    "opponent_model plays the rivals in simulations, but some of their earlier moves could not be read "
    "in {}. Add env = vr_envs.SampleHiddenState(env) before its first reset, which keeps them."
)


class Deals:
    """It stands in for a `Cloner`."""

    def __init__(self, envs: list[Any], weights: Any) -> None:
        self._bounds = np.cumsum(weights)[:-1] / np.sum(weights)
        self._cloner = functools.cache(lambda at: Cloner(envs[at], use_hook=False))

    def fork(self, generator: np.random.Generator) -> Fork:
        return self._cloner(int(self._bounds.searchsorted(generator.random(), "right"))).fork(generator)

    quick_fork = fork


class RivalReader:
    def __init__(self, model: Any, spec: EnvSpec) -> None:
        self._agent = (
            Heuristic(model) if isinstance(model, str) else copy.deepcopy(as_agent(model, "opponent_model"))
        )
        self._spec, self._past, self._unread = spec, dict[Any, PastMoves](), 0
        self._chosen: dict[Any, int | None] = {}
        self._seat: Any = None
        self._rng = np.random.default_rng(0)

    def _expected(self, env: Any, seed: int) -> Any:
        self._agent.reseed(seed)
        return self._agent.act(env)

    def deals(self, view: EnvView, cloner: Cloner, last_choice: int | None) -> tuple[Any, str]:
        """What gives this position's clones, and any doubt."""
        if wrapper := sampling_layer(view.layers):
            inner = clone_reading(wrapper, np.random.default_rng(0), self._expected)
            return Cloner(_around(view.layers, wrapper, inner)), ""
        if (view.engine and not view.engine.hides) or not (cloner.hooked or cloner.redeals):
            return cloner, ""
        rng = self._rng
        envs, found = [cloner.fork(rng).env for _ in range(_DEALS)], True
        if view.engine:
            turns_of: Callable[[Any], Any] = lambda env: EnvView(env).engine.past_turns()  # type: ignore[union-attr]  # noqa: E731
            found = turns_of(envs[0]) is not None
        else:
            self._chosen[self._seat], self._seat = last_choice, view.env.agent_selection
            past = self._past.setdefault(self._seat, PastMoves(self._spec.conventions))
            found = past.follow(view.env, self._chosen.get(self._seat), rng)
            turns_of = functools.partial(past.under, changed=past.changed_by(envs[:_DEALS_COMPARED]))
        mover = view.env.agent_selection
        logs = np.array([self._log_likelihood(turns_of(env) or (), mover, rng) for env in envs])
        # A deal that changes with every move says nothing of the earlier ones.
        self._unread = -np.inf if logs.any() or view.engine else self._unread + 1  # type: ignore[assignment]
        doubt = "" if found and self._unread < _PATIENCE else _UNREAD.format(view.name)
        return Deals(envs, np.exp(logs - logs.max())), doubt

    def _log_likelihood(
        self, turns: Iterable[tuple[Any, Any]], mover: Any, rng: np.random.Generator
    ) -> float:
        total = 0.0
        for env, action in turns:
            if env.agent_selection != mover:
                observation, *_, info = env.last()
                mask = mask_in(env, observation, info)
                legal = self._spec.actions if mask is None else int(np.count_nonzero(mask)) or 1
                total += log_likelihood_of_move(
                    np.array_equal(self._expected(env, int(rng.integers(2**62))), action), legal
                )
        return total


def _around(stack: list[Any], layer: Any, twin: Any) -> Any:
    """The wrappers outside `layer`, around `twin` in its place. They are only to be cloned."""
    for outer in reversed(stack[: stack.index(layer)]):
        inner, twin = twin, object.__new__(type(outer))
        vars(twin).update(vars(outer), env=inner)
    return twin
