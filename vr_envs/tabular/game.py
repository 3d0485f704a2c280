"""Tabular MDPs: a user's own, random ones, and the counterexample of Yadav et al."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vr_envs.core.chance import Chance
from vr_envs.core.frame import Floats, Record
from vr_envs.core.game import Game, Policy, Rules
from vr_envs.support.checks import InputError, check_array, check_int, check_keys, check_list
from vr_envs.tabular import heuristics, rules
from vr_envs.tabular.solver import Model, solve

_MOST_ENTRIES = 50_000_000

# The default: a machine that works (0) or is worn (1), and may be run (0) or repaired (1).
_EXAMPLE = ([[[0.7, 0.3], [1.0, 0.0]], [[0.0, 1.0], [0.9, 0.1]]], [[1.0, 0.0], [0.2, -0.5]])


def _check_probabilities(name: str, rows: Floats) -> Floats:
    sums = rows.sum(axis=-1)
    wrong = (np.abs(sums - 1) > 1e-6) | (rows < 0).any(axis=-1)
    if wrong.any():
        place = [int(index) for index in np.argwhere(wrong)[0]]
        cause = (
            "has a negative entry"
            if rows[tuple(place)].min() < 0
            else f"sums to {sums[tuple(place)]:.7g}, not 1"
        )
        raise InputError(f"{name}{place or ''} must be probabilities, but it {cause}")
    return rows / sums[..., None]


def _check_size(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise InputError(
            f"horizon, states and actions make a table of {entries:,} entries; the limit is {_MOST_ENTRIES:,}"
        )


def _build_model(transitions: Any, rewards: Any, horizon: int | None, start: Any) -> Model:
    chances = check_array("transitions", transitions)
    if chances.ndim not in (3, 4) or chances.shape[-1] != chances.shape[-3] or chances.size == 0:
        allowed = "(states, actions, states) or (horizon, states, actions, states)"
        raise InputError(f"transitions must have shape {allowed}, not {chances.shape}")
    states, actions, timed = chances.shape[-1], chances.shape[-2], chances.ndim == 4
    if timed and horizon not in (None, len(chances)):
        raise InputError(
            f"horizon must be {len(chances)}, the length of time-dependent transitions, not {horizon!r}"
        )
    horizon = check_int(
        "horizon", len(chances) if timed else 20 if horizon is None else horizon, 1, 1_000_000
    )
    _check_size(max(chances.size, horizon * states * actions))
    paid = check_array("rewards", rewards)
    shapes = list(dict.fromkeys([(states, actions), chances.shape[:-1], chances.shape]))
    if paid.shape not in shapes:
        raise InputError(f"rewards must have shape {' or '.join(map(str, shapes))}, not {paid.shape}")
    chances = _check_probabilities("transitions", chances)
    paid = np.broadcast_to(paid if paid.shape == chances.shape else paid[..., None], chances.shape)
    if np.ndim(start) == 0:
        start = np.arange(states) == check_int("start", start, 0, states - 1)
    start = _check_probabilities("start", check_array("start", check_list("start", start, states)))
    return Model(
        chances.reshape(-1, states, actions, states),
        paid.reshape(-1, states, actions, states),
        start,
        horizon,
    )


def _cumulative(rows: Floats) -> Floats:
    """Exactly 1 from the last possible outcome on, so that rounding can never pick an impossible one."""
    sums = np.cumsum(rows, axis=-1)
    return sums / sums[..., -1:]


def _lay_out(model: Model) -> Floats:
    """An outcome's luck is its reward plus what random play goes on to earn."""
    later = model.induct(lambda step, values: values.mean(axis=1)).mean(axis=2)
    later = np.vstack([later[1:], np.zeros(len(model.start))])[: len(model.transitions), None, None, :]
    luck = (model.rewards + later).astype(np.float32)  # Coarse, so that every machine finds one order.
    order = np.argsort(luck, axis=3, kind="stable")
    chances, paid = (np.take_along_axis(array, order, axis=3) for array in (model.transitions, model.rewards))
    return np.concatenate(
        [_cumulative(model.start), np.stack([_cumulative(chances), order, paid], axis=3).ravel()]
    )


class Tabular(Game):
    """An MDP from arrays. With none, a two-state example.

    Args:
        transitions: (states, actions, states), or (horizon, states, actions, states).
        rewards: (states, actions), or the shape of `transitions` with or without its last axis.
        horizon: the number of steps; 20 unless `transitions` sets it.
        start: a state, or a probability for each.
    """

    _measured = True
    rules = Rules(
        state_dtype=rules.STATE,
        start=rules.start,
        mover=rules.mover,
        legal=rules.legal,
        step=rules.step,
        observe=rules.observe,
        key=rules.key,
        policies=(heuristics.look_up,),
    )
    antithetic = True
    drawing = "vr_envs.tabular.drawing:draw"

    def __init__(
        self, transitions: Any = None, rewards: Any = None, horizon: int | None = None, start: Any = 0
    ) -> None:
        if (transitions is None) != (rewards is None):
            raise InputError("transitions= and rewards= go together")
        if transitions is None:
            transitions, rewards = _EXAMPLE
        self.model = _build_model(transitions, rewards, horizon, start)
        self.periods, self.states, actions, _ = self.model.transitions.shape
        self.action_names = tuple(f"action {action}" for action in range(actions))
        self.observation_bounds = (np.zeros(self.states + 1), np.ones(self.states + 1))
        self.table = _lay_out(self.model)
        self.best = {"crn": "aligned", "expand_after": 32, "regression": False}

    def heuristics(self) -> dict[str, Policy]:
        actions = (0, len(self.action_names) - 1)
        return {
            "table": Policy(heuristics.look_up, lambda: np.zeros(self.model.horizon * self.states), actions),
            "optimal": Policy(heuristics.look_up, lambda: solve(self).policy.ravel().astype(float), actions),
        }

    def configure(self, state: Record) -> None:
        state["states"], state["actions"] = self.states, len(self.action_names)
        state["horizon"], state["periods"] = self.model.horizon, self.periods

    def read_position(self, state: Record) -> dict[str, Any]:
        return {"step": int(state["step"]), "state": int(state["state"])}

    def report(self, state: Record, action: int, chance: Chance) -> tuple[str, Mapping[str, Any]]:
        return self.action_names[action], self.read_position(state)

    def write_position(self, state: Record, position: Mapping[str, Any]) -> None:
        check_keys("position", position, ["step", "state"])
        state["step"] = check_int("position's step", position["step"], 0, self.model.horizon - 1)
        state["state"] = check_int("position's state", position["state"], 0, self.states - 1)


class RandomMDP(Tabular):
    """Time-dependent transitions and rewards, drawn uniformly. `mdp_seed` picks the MDP."""

    def __init__(self, states: int = 7, actions: int = 4, horizon: int = 20, mdp_seed: int = 0) -> None:
        shape = (
            check_int("horizon", horizon, 1),
            check_int("states", states, 1),
            check_int("actions", actions, 1),
        )
        _check_size(shape[0] * shape[1] * shape[2] * shape[1])
        generator = np.random.default_rng(check_int("mdp_seed", mdp_seed, 0))
        weights = generator.random((*shape, states))
        super().__init__(weights / weights.sum(axis=3, keepdims=True), generator.random(shape))


class CRNCounterexample(Tabular):
    """Two steps in which shared chance raises the variance of a difference (Yadav et al., proposition 1).

    State 0 leads to state 1 or 2 with equal chance. `rewards` are for both actions in 1, then in 2.
    """

    def __init__(self, rewards: Sequence[float] = (2.0, 4.0, 3.0, 2.0)) -> None:
        transitions = np.zeros((3, 2, 3))
        transitions[0, :, 1:], transitions[1:, :, 0] = 0.5, 1.0
        paid = check_array("rewards", [0, 0, *check_list("rewards", rewards, 4)])
        super().__init__(transitions, paid.reshape(3, 2), horizon=2)
