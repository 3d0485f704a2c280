"""What the networks are fitted to: λ-returns for the values, and the copies' differences for the advantages.

No target takes a maximum over samples. A state is worth what its greedy action leads to.
"""

from typing import NamedTuple

import numpy as np

from vr_agents.learning.experience import AFTERSTATE, COPY, ENDED, GREEDY, REAL, UNUSED, Experience, Singles
from vr_envs.core.frame import GAME_OVER, Record
from vr_envs.jit import compiled, inlined


class Targets(NamedTuple):
    """Each has a row for each of the experience's, and a column for each seat, in the env's order."""

    values: Singles
    returns: Singles  # NaN where a row has no target
    q_estimates: Singles  # In a copy's rows, the λ-return of the step that led there


def make_targets(
    experience: Experience, outputs: Singles, gamma: float, lambda_: float, limits: tuple[float, float]
) -> Targets:
    """`outputs` are the value network's, in units of reward. Values are held within `limits`."""
    targets = Targets(*np.full((3, *experience.rewards.shape), np.nan, np.float32))
    _read_values(experience, outputs, limits, targets.values)
    _fill(experience, gamma, lambda_, targets)
    return targets


@inlined
def output_of(row: Record, seat: int, seats: int) -> int:
    """The network gives the mover's value first, and those of afterstates after those of states."""
    return (seat - row.mover + seats) % seats + seats * (row.kind == AFTERSTATE)


@compiled
def _read_values(experience: Experience, outputs: Singles, limits: tuple[float, float], out: Singles) -> None:
    for at in range(len(out)):
        row = experience.rows[at]
        for seat in range(out.shape[1]):
            value = outputs[at, output_of(row, seat, out.shape[1])]
            out[at, seat] = 0.0 if row.mover == GAME_OVER else min(max(value, limits[0]), limits[1])


@inlined
def _surprise(targets: Targets, at: int, seat: int) -> float:
    """What a row's return adds to its value, as far as that is known."""
    found = targets.returns[at, seat]
    return found - targets.values[at, seat] if found == found else 0.0


@compiled
def _fill(experience: Experience, gamma: float, lambda_: float, targets: Targets) -> None:
    rewards, (values, returns, q_estimates), following = experience.rewards, targets, 0
    for at in range(len(experience.rows) - 1, -1, -1):
        row = experience.rows[at]
        if row.kind == COPY or row.kind == UNUSED:
            continue
        for seat in range(values.shape[1]):
            for step in range(at + row.trials * row.depth, at, -1):
                if experience.rows[step].kind != UNUSED:
                    is_first = step <= at + row.trials
                    alike = at + 1 + experience.rows[step].taken if is_first else step
                    later = values[step, seat] + lambda_ * _surprise(targets, alike, seat)
                    q_estimates[step, seat] = rewards[step, seat] + gamma * later
                    if not is_first:
                        returns[step - row.trials, seat] = q_estimates[step, seat]
            if row.kind == REAL and row.went == ENDED:
                continue
            real = rewards[following, seat] + gamma * values[following, seat]
            trace = gamma * lambda_ * _surprise(targets, following, seat)
            if row.kind == AFTERSTATE:
                returns[at, seat] = real + trace - rewards[at, seat] if seat == row.mover else np.nan
            elif (
                row.trials
            ):  # If the episode took the greedy action too, its copy is a second draw of that step.
                copied = q_estimates[at + 1 + row.greedy, seat]
                returns[at, seat] = (copied + real) / 2 + trace if row.taken == row.greedy else copied
            elif row.went == GREEDY:
                returns[at, seat] = real + trace
        following = at if row.kind == REAL else following
