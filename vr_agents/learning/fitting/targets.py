"""What the networks are fitted to: λ-returns for the values, and the copies' differences for the advantages.

No target takes a maximum over samples. A state is worth what its greedy action leads to.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.learning.experience import AFTERSTATE, COPY, ENDED, GREEDY, REAL, UNUSED, Experience, Singles
from vr_agents.model.greedy import Networks
from vr_agents.model.network import forward
from vr_agents.model.parts import total_score
from vr_envs.core.frame import GAME_OVER
from vr_envs.jit import compiled, inlined

Indexes = NDArray[np.int64]


class Targets(NamedTuple):
    """Values and returns have a column for each seat, in the env's order."""

    values: Singles  # (rows, seats), by the networks that made these
    returns: Singles  # (rows, seats); NaN where a row has no target
    q_estimates: Singles  # (trials, seats): the λ-return
    first_trials: Indexes  # (rows,)


def make_targets(
    networks: Networks, experience: Experience, lambda_: float, limits: tuple[float, float], stale: bool
) -> Targets:
    """`lambda_` is λ, and values are held within `limits`. If `stale`, the greedy trial is chosen again."""
    by_row, by_trial = experience.rewards.shape, experience.outcomes
    targets = Targets(
        np.zeros(by_row, np.float32),
        np.full(by_row, np.nan, np.float32),
        np.clip(by_trial, *np.clip(limits, -3e38, 3e38).astype(np.float32)),
        np.zeros(by_row[0], np.int64),
    )
    _fill(networks, experience, lambda_, limits, stale, targets)
    return targets


@inlined
def _value_rows(
    networks: Networks, experience: Experience, limits: tuple[float, float], values: Singles
) -> None:
    seats, outputs = values.shape[1], networks.values.work[0]
    for at in range(len(values)):
        row = experience.rows[at]
        if row.mover != GAME_OVER:
            forward(networks.values, experience.features[at])
            for seat in range(seats):
                value = outputs[(seat - row.mover + seats) % seats + seats * (row.kind == AFTERSTATE)]
                values[at, seat] = min(max(value, limits[0]), limits[1])


@inlined
def _from_here_on(targets: Targets, at: int, seat: int, lambda_: float) -> float:
    value, found = targets.values[at, seat], targets.returns[at, seat]
    return value + lambda_ * (found - value) if found == found else value


@inlined
def _follow_copies(experience: Experience, gamma: float, lambda_: float, at: int, targets: Targets) -> None:
    row = experience.rows[at]
    for copy in range(row.trials):
        first, trial = at + 1 + copy * row.depth, targets.first_trials[at] + copy
        for seat in range(targets.values.shape[1]):
            for step in range(first + row.depth - 1, first - 1, -1):
                if experience.rows[step].kind != UNUSED:
                    q_estimate = experience.rewards[step, seat] + gamma * _from_here_on(
                        targets, step, seat, lambda_
                    )
                    if step > first:
                        targets.returns[step - 1, seat] = q_estimate
            targets.q_estimates[trial, seat] = q_estimate


@inlined
def _greedy_trial(networks: Networks, experience: Experience, at: int, first: int) -> int:
    forward(networks.advantages, experience.features[at])
    best, highest = 0, -np.inf
    for trial in range(experience.rows[at].trials):
        score = total_score(networks.parts, networks.advantages.work[0], experience.actions[first + trial])
        if score > highest:
            best, highest = trial, score
    return best


@compiled
def _fill(
    networks: Networks,
    experience: Experience,
    lambda_: float,
    limits: tuple[float, float],
    stale: bool,
    targets: Targets,
) -> None:
    gamma, trials, following = networks.metadata[0].gamma, len(experience.actions), 0
    _value_rows(networks, experience, limits, targets.values)
    for at in range(len(experience.rows) - 1, -1, -1):
        row = experience.rows[at]
        if row.kind == COPY or row.kind == UNUSED:
            continue
        trials -= row.trials
        targets.first_trials[at], best, tried = trials, 0, row.trials > 0 and not row.by_value
        if row.depth:
            _follow_copies(experience, gamma, lambda_, at, targets)
        if tried and stale:
            best = _greedy_trial(networks, experience, at, trials)
        for seat in range(targets.values.shape[1] if row.went != ENDED or row.kind == AFTERSTATE else 0):
            later = gamma * _from_here_on(targets, following, seat, lambda_)
            real = experience.rewards[following, seat] + later
            if row.kind == AFTERSTATE:
                if seat == row.mover:
                    targets.returns[at, seat] = real - experience.rewards[at, seat]
            elif not tried:
                targets.returns[at, seat] = real if row.went == GREEDY else np.nan
            elif row.taken != best:
                targets.returns[at, seat] = targets.q_estimates[trials + best, seat]
            elif row.depth:
                targets.returns[at, seat] = (targets.q_estimates[trials + best, seat] + real) / 2
            else:  # The mean over draws stands in for the real step, which cancels its luck.
                surprise = later - gamma * targets.values[following, seat]
                targets.returns[at, seat] = targets.q_estimates[trials + best, seat] + surprise
        following = at if row.kind == REAL else following
