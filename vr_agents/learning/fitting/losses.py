"""A batch's inputs, and the gradients of the losses at the networks' outputs, in standardised units."""

import math

import numpy as np

from vr_agents.learning.experience import AFTERSTATE, REAL, Experience, Singles
from vr_agents.learning.fitting.targets import Indexes, Targets
from vr_agents.model.config import MOST_COPIES
from vr_agents.model.network import FARTHEST, place_of
from vr_agents.model.parts import add_gradient, allows, best_component, score_of, snapped, total_score
from vr_envs.core.frame import Floats, Mask, Observation, Record, Records, clear
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record, unsigned

_TRIALS = np.dtype([(name, np.float64, MOST_COPIES) for name in ("errors", "flatness")])
_RULE_TEMPERATURE = 0.05  # It is in units of `asinh_scale`.
_RULE_POINTS = 48  # A smooth part is held against the rule's value at so many points.
LOW, HIGH, CENTRE, FACTOR = range(4)


@compiled
def write_inputs(features: Singles, rows: Indexes, scales: Singles, one_hots: Records, out: Singles) -> None:
    """`scales` has the rows `LOW`, `HIGH`, `CENTRE` and `FACTOR`."""
    for place in range(len(rows)):
        numbers, inputs = features[rows[place]], out[place]
        for index in range(len(numbers)):
            at = unsigned(index)
            number, low, high = numbers[at], scales[LOW, at], scales[HIGH, at]
            inputs[at] = (
                (low if number < low else high if number > high else number) - scales[CENTRE, at]
            ) * scales[FACTOR, at]
        for index in range(len(numbers), len(inputs)):
            inputs[unsigned(index)] = 0
        for one_hot in one_hots:
            hot = place_of(one_hot, numbers)
            if hot >= 0:
                inputs[hot] = 1


@compiled
def list_groups(experience: Experience, targets: Targets, leaders: Indexes, sizes: Indexes) -> int:
    """Rows with a value's target. Copies at one depth form a group, whose rows are `depth` apart."""
    count = 0
    for at in range(len(experience.rows)):
        row = experience.rows[at]
        if row.kind == REAL or row.kind == AFTERSTATE:
            if row.mover >= 0 and not math.isnan(targets.returns[at, row.mover]):
                leaders[count], sizes[count, 0], sizes[count, 1], count = at, 1, 1, count + 1
            for depth in range(row.depth - 1):
                leaders[count], sizes[count, 0], sizes[count, 1], count = (
                    at + 1 + depth,
                    row.trials,
                    row.depth,
                    count + 1,
                )
    return count


@compiled
def expand_groups(
    targets: Targets, experience: Experience, leaders: Indexes, sizes: Indexes, rows: Indexes, groups: Indexes
) -> int:
    """Write each row that has a target, and its group. Returns how many."""
    count = 0
    for group in range(len(leaders)):
        for member in range(sizes[group, 0]):
            at = leaders[group] + member * sizes[group, 1]
            if not math.isnan(targets.returns[at, max(experience.rows[at].mover, 0)]):
                rows[count], groups[count], count = at, group, count + 1
    return count


@compiled
def value_gradients(
    experience: Experience,
    targets: Targets,
    rows: Indexes,
    groups: Indexes,
    outputs: Singles,
    scale: tuple[float, float, float],
    sums: Floats,
) -> None:
    """Replace `outputs` by the gradients of the errors in values, and in their differences within a group.

    `scale` is the values' mean and unit, and the differences' weight. `sums` adds up the squares and the
    count of each kind of error.
    """
    seats, start = targets.values.shape[1], 0
    for place in range(len(rows)):
        row = experience.rows[rows[place]]
        offset = seats * (row.kind == AFTERSTATE)
        for output in range(outputs.shape[1]):
            found = math.nan
            if offset <= output < offset + seats:
                found = (
                    targets.returns[rows[place], (output - offset + row.mover) % seats] - scale[0]
                ) / scale[1]
            outputs[place, output] = outputs[place, output] - found if found == found else 0.0
    while start < len(rows):
        end = start + 1
        while end < len(rows) and groups[end] == groups[start]:
            end += 1
        for seat in range(seats if end > start + 1 else 0):
            mean = 0.0
            for place in range(start, end):
                mean += outputs[place, (seat - experience.rows[rows[place]].mover + seats) % seats] / (
                    end - start
                )
            for place in range(start, end):
                output = (seat - experience.rows[rows[place]].mover + seats) % seats
                error = outputs[place, output]
                sums[0], sums[1] = sums[0] + error * error, sums[1] + (error - mean) * (error - mean)
                outputs[place, output] += scale[2] * (error - mean)
        start = end


@inlined
def _regress(
    parts: Records,
    actions: Floats,
    q_estimates: Observation,
    asinh_scale: float,
    steepest: float,
    scores: Observation,
    gradients: Observation,
) -> None:
    """Only differences within a state count, and those far below the best count less: see `as_gap`."""
    own, best, top = scratch_record(_TRIALS), 0, -math.inf
    for trial in range(len(actions)):
        own.errors[trial] = total_score(parts, scores, actions[trial])
        if own.errors[trial] > top:
            best, top = trial, own.errors[trial]
    total = weight = 0.0
    for trial in range(len(actions)):
        growth = math.exp(max(own.errors[trial] - top, -FARTHEST))
        flatness = own.flatness[trial] = 2 / (growth + 1 / growth)
        own.errors[trial] = (growth - 1 / growth) / 2 - (q_estimates[trial] - q_estimates[0]) / asinh_scale
        total, weight = total + flatness * flatness * own.errors[trial], weight + flatness * flatness
    of_best = best_component(parts, scores, actions[best])[0]
    for trial in range(len(actions)):
        of_trial = best_component(parts, scores, actions[trial])[0]
        gradient = min(max((own.errors[trial] - total / weight) * own.flatness[trial], -steepest), steepest)
        for at in range(len(parts) if trial != best else 0):
            if actions[trial, at] != actions[best, at] or of_trial != of_best:
                add_gradient(parts[at], gradients[of_trial:], actions[trial, at], gradient)
                add_gradient(parts[at], gradients[of_best:], actions[best, at], -gradient)


@inlined
def _point(part: Record, point: int) -> float:
    return (
        snapped(part, part.low + part.width * point / (_RULE_POINTS - 1)) if part.smooth else part.low + point
    )


@inlined
def _imitate(
    part: Record, mask: Mask, value: float, weight: float, scores: Observation, gradients: Observation
) -> None:
    """The cross-entropy of the rule's value. Its gradient is bounded, so a large enough gain overcomes it."""
    points, top, total = _RULE_POINTS if part.smooth else part.levels, score_of(part, scores, value), 0.0
    for point in range(points):
        if allows(part, mask, _point(part, point)):
            top = max(top, score_of(part, scores, _point(part, point)))
    for sweep in range(2):
        for point in range(points):
            if allows(part, mask, _point(part, point)):
                share = math.exp((score_of(part, scores, _point(part, point)) - top) / _RULE_TEMPERATURE)
                if sweep == 0:
                    total += share
                else:
                    add_gradient(part, gradients, _point(part, point), weight * share / max(total, 1e-300))
    add_gradient(part, gradients, value, -weight)


@compiled
def advantage_gradients(
    parts: Records,
    experience: Experience,
    targets: Targets,
    rows: Indexes,
    outputs: Singles,
    asinh_scale: float,
    steepest: float,
    anchor: float,
    out: Singles,
) -> None:
    """`anchor` weighs the rule's actions against what the copies found."""
    for place in range(len(rows)):
        at, gradients = rows[place], out[place]
        row, first = experience.rows[at], targets.first_trials[at]
        clear(gradients)
        if row.trials > 1:
            last = first + row.trials
            _regress(
                parts,
                experience.actions[first:last],
                targets.q_estimates[first:last, row.mover],
                asinh_scale,
                steepest,
                outputs[place],
                gradients,
            )
        for component in range(parts[0].components if row.advised and anchor > 0 else 0):
            start, mask = component * parts[0].stride, experience.masks[at]
            for part in range(len(parts)):
                _imitate(
                    parts[part],
                    mask,
                    experience.advice[at, part],
                    anchor,
                    outputs[place][start:],
                    gradients[start:],
                )


@compiled
def write_gaps(experience: Experience, targets: Targets, rows: Indexes, out: Floats) -> int:
    """How far these rows' trials are from their greedy ones, where they differ. Returns how many."""
    count = 0
    for at in rows:
        first, row = targets.first_trials[at], experience.rows[at]
        for trial in range(first + 1, first + row.trials):
            out[count] = abs(targets.q_estimates[trial, row.mover] - targets.q_estimates[first, row.mover])
            count += out[count] > 0
    return count
