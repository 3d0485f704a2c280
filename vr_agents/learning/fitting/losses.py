"""A batch's inputs, and the gradients of the losses at the networks' outputs, in standardised units."""

import math

import numpy as np

from vr_agents.learning.experience import Experience, Indexes, Singles
from vr_agents.learning.fitting.targets import Targets, output_of
from vr_agents.model.config import MOST_COPIES
from vr_agents.model.network import FARTHEST, place_of
from vr_agents.model.parts import add_gradient, allows, best_component, score_of, snapped, total_score
from vr_envs.core.frame import Floats, Mask, Observation, Record, Records
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import scratch_record, unsigned

_TRIALS = np.dtype([(name, np.float64, MOST_COPIES) for name in ("errors", "flatness")])
_RULE_TEMPERATURE = 0.05  # It is in units of `asinh_scale`.
_RULE_POINTS = 48  # A smooth part is held against the rule's value at so many points.
LOW, HIGH, CENTRE, FACTOR = range(4)


@compiled
def write_inputs(features: Singles, scales: Singles, one_hots: Records, out: Singles) -> None:
    """`scales` has the rows `LOW`, `HIGH`, `CENTRE` and `FACTOR`."""
    for place in range(len(features)):
        numbers, inputs = features[place], out[place]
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
def value_errors(experience: Experience, returns: Singles, outputs: Singles, out: Singles) -> None:
    seats = returns.shape[1]
    for at in range(len(returns)):
        for seat in range(seats):
            if not math.isnan(returns[at, seat]):
                output = output_of(experience.rows[at], seat, seats)
                out[at, output] = outputs[at, output] - returns[at, seat]


@compiled
def value_differences(experience: Experience, errors: Singles, weights: Singles, out: Singles) -> None:
    """Write how each copy's error differs from the weighted mean of those as deep. Shared luck cancels.

    With any other mean, the weighted differences would also push on the values' level.
    """
    rows, seats = experience.rows, experience.rewards.shape[1]
    for at in range(len(rows)):
        for depth in range(rows[at].depth - 1):
            first = at + 1 + depth * rows[at].trials
            for seat in range(seats):
                total = weight = 0.0
                for copy in range(first, first + rows[at].trials):
                    total += float(weights[copy]) * errors[copy, output_of(rows[copy], seat, seats)]
                    weight += weights[copy]
                for copy in range(first, first + rows[at].trials):
                    if 0 < weights[copy] < weight:
                        output = output_of(rows[copy], seat, seats)
                        out[copy, output] = errors[copy, output] - total / weight


@compiled
def choose_greedy(parts: Records, experience: Experience, roots: Indexes, outputs: Singles) -> None:
    """Mark the trial that the advantages now rank first, since they have changed since it was played."""
    for place in range(len(roots)):
        row, highest = experience.rows[roots[place]], -math.inf
        for trial in range(row.trials):
            score = total_score(parts, outputs[place], experience.actions[roots[place] + 1 + trial])
            if score > highest:
                row.greedy, highest = trial, score


@inlined
def _regress(
    parts: Records,
    actions: Floats,
    q_estimates: Observation,
    asinh_scale: float,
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
        own.errors[trial] = (growth - 1 / growth) / 2 - (q_estimates[trial] - q_estimates[best]) / asinh_scale
        total, weight = total + flatness * flatness * own.errors[trial], weight + flatness * flatness
    of_best = best_component(parts, scores, actions[best])[0]
    for trial in range(len(actions)):
        of_trial = best_component(parts, scores, actions[trial])[0]
        gradient = (own.errors[trial] - total / weight) * own.flatness[trial]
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
def advantage_errors(
    parts: Records,
    experience: Experience,
    targets: Targets,
    roots: Indexes,
    outputs: Singles,
    asinh_scale: float,
    out: Singles,
) -> None:
    for place in range(len(roots)):
        first, row = roots[place] + 1, experience.rows[roots[place]]
        if row.trials:
            last = first + row.trials
            actions, q_estimates = experience.actions[first:last], targets.q_estimates[first:last, row.mover]
            _regress(parts, actions, q_estimates, asinh_scale, outputs[place], out[place])


@compiled
def add_imitation(
    parts: Records, experience: Experience, roots: Indexes, outputs: Singles, weight: float, out: Singles
) -> None:
    """Add the pull toward the rule's actions."""
    for place in range(len(roots)):
        at = roots[place]
        for component in range(parts[0].components * experience.rows[at].advised):
            start, mask = component * parts[0].stride, experience.masks[at]
            for part in range(len(parts)):
                value = experience.actions[at, part]
                _imitate(parts[part], mask, value, weight, outputs[place][start:], out[place][start:])


@compiled
def write_gaps(experience: Experience, targets: Targets, out: Floats) -> int:
    """How far the trials are from their state's first one, where they differ. Returns how many."""
    count, q_estimates = 0, targets.q_estimates
    for at in range(len(experience.rows)):
        row = experience.rows[at]
        for trial in range(1, row.trials):
            out[count] = abs(q_estimates[at + 1 + trial, row.mover] - q_estimates[at + 1, row.mover])
            count += out[count] > 0
    return count
