"""Calls a user's `prior` and `leaf_value` for the positions that wait, and checks what they give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vr_agents.model.sb3 import Network
from vr_agents.search.parallel.queries import allocate_queries
from vr_agents.search.settings import Settings
from vr_agents.simulators.backend import Backend, Shown
from vr_agents.simulators.protocol import AT_ROOT
from vr_envs.core.frame import Floats, Mask
from vr_envs.support.batches import stacked
from vr_envs.support.checks import InputError


class Guides:
    """They serve one search, or so many `rows` of a compiled game. A `deep` tree needs its leaves' priors."""

    def __init__(self, settings: Settings, simulator: Backend, deep: bool, rows: int = 1) -> None:
        self._prior, self._value, self._deep = settings.prior, settings.leaf_value, deep
        self.simulator, spec = simulator, simulator.spec
        sizes = rows * simulator.config.slots, spec.features * (not spec.calls_python), spec.actions
        self.queries = allocate_queries(*sizes, spec.players, settings.rollout_share)

    def answer(self, others: Sequence["Guides"] = ()) -> None:
        """Call each function once, for these queries and for those of `others`, which have the same ones."""
        askers, shown, at_root = [], list[Shown](), []
        for one in (self, *others):
            queries = one.queries
            count, queries.size[0] = queries.size[0], 0
            if count and (own := one.simulator.shown(queries.slots[:count], queries.features, queries.masks)):
                askers.append(queries)
                shown.append(own)
                at_root.append(queries.slots[0] == AT_ROOT == queries.slots[count - 1])
            elif count:  # The root's observation is unknown.
                queries.priors[0] = np.nan
        if not askers:
            return
        masks = np.concatenate([own.masks for own in shown])
        priors = values = None
        known: list[tuple[Any, Any]] = []
        if self._prior is not None and (self._deep or any(at_root)):
            priors = _checked_priors(self._outputs(self._prior, shown, masks, known)[0], masks)
        if self._value is not None and not all(at_root):
            given = self._outputs(self._value, shown, masks, known)[1]
            values = _each_players(given, len(masks), self.queries.values.shape[1], shown[0].players)
        start = 0
        for queries, own in zip(askers, shown, strict=True):
            rows = slice(start, start := start + len(own.masks))
            if priors is not None:
                queries.priors[: len(own.masks), : masks.shape[1]] = priors[rows]
            if values is not None:
                queries.values[: len(own.masks)] = values[rows]

    def _outputs(self, guide: Any, shown: list[Shown], masks: Mask, known: list[Any]) -> tuple[Any, Any]:
        """What it gives as priors, and as values. `known` has those of the guide before it."""
        if known and self._prior == self._value:  # Two mentions of one method are equal, but not identical.
            return known[0]
        if isinstance(guide, Network):
            members = [member for own in shown for member in own.observations]
            outputs = guide.evaluate(members, shown[0].space, masks, guide is self._value)
        else:
            outputs = _as_pair(guide(_batch(shown, masks)), len(masks), self._prior == self._value)
        known.append(outputs)
        return outputs


def _batch(shown: list[Shown], masks: Mask) -> Any:
    """It is the function's to keep, or to change."""
    if isinstance(shown[0].observations, list):
        return stacked([member for own in shown for member in own.observations])
    numbers = np.concatenate([own.observations for own in shown])
    return {"observation": numbers, "action_mask": masks.copy()} if shown[0].beside_masks else numbers


def _as_pair(given: Any, rows: int, in_both_roles: bool) -> tuple[Any, Any]:
    if isinstance(given, tuple | list) and len(given) == 2 and len(getattr(given[0], "shape", ())) == 2:
        return given[0], given[1]
    if in_both_roles:
        if isinstance(given, tuple) and len(given) == 2:
            return given
        raise InputError(
            f"a function that is both prior and leaf_value must give a pair (probabilities, values) for its "
            f"{rows} observations, not {type(given).__name__}"
        )
    return given, given


def _as_numbers(role: str, given: Any) -> Floats:
    try:  # A torch tensor may have a gradient, lie on another device, or be of a type that numpy lacks.
        return np.asarray(given.detach().cpu().double() if hasattr(given, "detach") else given, float)
    except (TypeError, ValueError):
        raise InputError(f"{role} must give an array of numbers, not {given!r}") from None


def _checked_priors(given: Any, masks: Mask) -> Floats:
    priors = _as_numbers("prior", given)
    if priors.shape != masks.shape or not (priors.min() >= 0 and priors.max() < np.inf):
        advice = "; take the softmax of logits" if priors.shape == masks.shape and priors.min() < 0 else ""
        raise InputError(f"prior must give probabilities of shape {masks.shape}, not {priors!r}{advice}")
    return priors


def _each_players(given: Any, rows: int, searched: int, players: int) -> Floats:
    """A column for each player that is `searched` for. One number is the mover's, which the others lose."""
    values = _as_numbers("leaf_value", given)
    if not (values.size == rows or values.shape == (rows, players)) or not np.isfinite(values).all():
        columns = f", or a row of {players} for each with the mover's first" * (players > 1)
        raise InputError(f"leaf_value must give {rows} finite values{columns}, not {values!r}")
    if values.size > rows:
        return values[:, :searched]
    shares = np.full(searched, -1 / max(searched - 1, 1))
    shares[0] = 1
    return values.reshape(rows, 1) * shares
