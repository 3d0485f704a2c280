"""Fits the two networks, whatever the scale of observations and rewards."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from vr_agents.learning.experience import COPY, Experience, Indexes, Singles
from vr_agents.learning.fitting import losses, weighting
from vr_agents.learning.fitting.losses import CENTRE, FACTOR
from vr_agents.learning.fitting.perceptron import TrainedPerceptron, one_thread
from vr_agents.learning.fitting.scales import InputScales
from vr_agents.learning.fitting.targets import Targets, make_targets
from vr_agents.learning.survey import Survey
from vr_agents.model.contents import NETWORKS, layers_in
from vr_agents.model.parts import count_outputs
from vr_agents.runs.tensors import Arrays, grouped, ungrouped

_NEWEST_SHARE = 0.1  # Each update of the target network has this share in the running scales.
_LEVEL_PACE = 300  # Times the rate, at which the last biases follow the values' mean.
_ADVANTAGE_PACE = 2  # The advantages do not feed their own targets, and so bear a higher rate.
_DIFFERENCE_WEIGHT = 3
_LIGHTEST = 10.0  # Where a value's errors are large, they count up to so many times less.
_FEWEST_TO_REVIVE = 500
_TINY = 1e-30


@dataclass
class _Running:
    batches: int = 0
    mean: float = 0.0  # It is the mean of the values' targets.
    variance: float = 0.0
    gap: float = 0.0  # It is the median gap between actions.


class Trainer:
    """Its networks use standardised numbers. As the scales move, it keeps their functions as they were."""

    def __init__(self, survey: Survey, config: Any, seed: int, start: Arrays | None) -> None:
        """`config` is a full `LearnConfig`. `start` has networks to take on in place of new ones."""
        about, encoder = survey.metadata, survey.encoder
        parts, values = about.parts(), about.seats * (1 + about.afterstates)
        self._encoder, self._parts, self._config, self._continuing = encoder, parts, config, survey.continuing
        self._running = _Running()
        rng = np.random.default_rng(seed)
        self.inputs = InputScales(encoder.numbers, start.get("seen") if start else None)
        self._networks: dict[str, TrainedPerceptron] = {}
        self._layers: dict[str, list[tuple[Singles, Singles]]] = {}
        # Each network also predicts the size of its errors: see `weighting.py`. A model has no use for that.
        for name, outputs, sizes in zip(NETWORKS, (count_outputs(parts), values), (1, 2), strict=True):
            self._networks[name] = TrainedPerceptron((encoder.size, *config.hidden, outputs + sizes), rng)
            *hidden, (weights, biases) = self._networks[name].layers
            self._layers[name] = [*hidden, (weights[:outputs], biases[:outputs])]
            for (weights, biases), layer in zip(
                self._layers[name], layers_in(start or {}, name), strict=False
            ):
                weights[:], biases[:] = layer[:2]
        self.inputs.table[:] = np.array([[-np.inf], [np.inf], [0], [bool(start)]])
        # These are the mean, the value's unit and `asinh_scale`.
        self._units = np.array([0.0, 1.0, 1.0] if start else [0.0, _TINY, _TINY])

    @property
    def gap(self) -> float:
        """How much tried actions' outcomes differ within a state; 0 until any have."""
        return self._running.gap

    @property
    def asinh_scale(self) -> float:
        return float(self._units[2])

    def export(self) -> Arrays:
        """The networks in the env's own units."""
        table, numbers, arrays = self.inputs.table.astype(float), self._encoder.numbers, Arrays()
        for name, mean, unit in zip(NETWORKS, (0, self._units[0]), self._units[:0:-1], strict=True):
            layers = [[part.astype(float) for part in layer] for layer in self._layers[name]]
            layers[0][0][:, :numbers] *= table[FACTOR]
            layers[0][1] -= layers[0][0][:, :numbers] @ table[CENTRE]
            layers[-1] = [layers[-1][0] * unit, layers[-1][1] * unit + mean]
            for at, (weights, biases) in enumerate(layers):
                arrays |= {
                    f"{name}.{at}.weight": weights.astype(np.float32),
                    f"{name}.{at}.bias": biases.astype(np.float32),
                }
        return arrays

    def rescale_inputs(self, sample: Singles) -> None:
        """The weights of numbers that have never varied stay as they are."""
        before, numbers = self.inputs.table.astype(float), self._encoder.numbers
        self.inputs.update(sample)
        table = self.inputs.table
        table[FACTOR] = np.where(table[FACTOR] > 0, table[FACTOR], before[FACTOR])
        ratios = np.divide(before[FACTOR], table[FACTOR], out=np.ones(numbers), where=before[FACTOR] > 0)
        shifts = (before[FACTOR] > 0) * table[FACTOR] * (table[CENTRE] - before[CENTRE])
        for network in self._networks.values():
            weights, biases = network.layers[0]
            # A number whose range has grown would otherwise come to swamp the rest.
            sizes = np.sqrt(np.mean(weights[:, :numbers] ** 2, axis=0))
            weights[:, :numbers] *= np.minimum(ratios, np.maximum(1 / np.maximum(sizes, _TINY), 1))
            # So only the old centre is sure to keep its outputs. The new one may be a million old units away.
            biases += weights[:, :numbers] @ shifts
            network.catch_up()

    @one_thread()
    def revive(self, rng: np.random.Generator) -> None:
        """Start dead units afresh."""
        inputs = self.inputs.inputs_of(self.inputs.sample, self._encoder)
        for network in self._networks.values() if len(inputs) >= _FEWEST_TO_REVIVE else ():
            network.revive(inputs, rng)

    def _rescale_outputs(self, experience: Experience, targets: Targets) -> None:
        running = self._running
        returns = targets.returns[~np.isnan(targets.returns)].astype(float)
        share = max(1 / (1 + running.batches // self._config.target_period), _NEWEST_SHARE)
        if len(returns):
            shift = returns.mean() - running.mean
            running.mean += share * shift
            running.variance = (1 - share) * (running.variance + share * shift**2) + share * returns.var()
        gaps = np.empty(len(experience.rows))
        if count := losses.write_gaps(experience, targets, gaps):
            gap = float(np.median(gaps[:count]))
            running.gap = math.sqrt(
                running.gap**2 + (gap**2 - running.gap**2) * (share if running.gap else 1)
            )
        unit = max(math.sqrt(running.variance), running.gap, 1e-6 * abs(running.mean), _TINY)
        before, self._units = self._units, np.array([running.mean, unit, max(running.gap, 1e-6 * unit)])
        for name, at in zip(NETWORKS, (2, 1), strict=True):
            for part in self._layers[name][-1]:
                part[:] = part * (before[at] / self._units[at])
        self._layers["value"][-1][1][:] += (before[0] - running.mean) / unit

    def fit(
        self, batch: Experience, limits: tuple[float, float], learning_rate: float, anchor: float
    ) -> None:
        """Take a step in each network. Values stay within `limits`. `anchor` weighs the rule's actions."""
        (advantage, value), config, running = self._networks.values(), self._config, self._running
        inputs = self.inputs.inputs_of(batch.features, self._encoder)
        roots = np.flatnonzero(batch.rows["trials"] | batch.rows["advised"])
        scores = advantage.forward(inputs.take(roots, axis=0))
        if not config.act_by_value:
            losses.choose_greedy(self._parts, batch, roots, scores)
        mean, unit = self._units[:2].tolist()
        values = value.forward(inputs, lagging=True)[:, :-2] * unit + mean
        targets = make_targets(batch, values, config.gamma, config.td_lambda, limits)
        if running.batches % config.target_period and (running.variance or running.gap):
            self._fit_advantages(batch, targets, roots, scores, learning_rate, anchor)
            self._fit_values(batch, (targets.returns - mean) / unit, inputs, learning_rate)
        else:
            self._rescale_outputs(batch, targets)
            value.catch_up()
        running.batches += 1

    def _fit_advantages(
        self,
        batch: Experience,
        targets: Targets,
        roots: Indexes,
        scores: Singles,
        learning_rate: float,
        anchor: float,
    ) -> None:
        errors, gradients = np.zeros((2, *scores.shape), np.float32)
        weights, size = np.empty(len(roots), np.float32), scores.shape[1] - 1
        losses.advantage_errors(self._parts, batch, targets, roots, scores, self.asinh_scale, errors)
        # A wrong choice costs most where errors are large, so no state counts less than another.
        weighting.weigh(errors, scores, size, 1.0, weights)
        weighting.add_gradients(errors, weights, scores, size, gradients)
        if anchor:
            losses.add_imitation(self._parts, batch, roots, scores, anchor, gradients)
        self._networks["advantage"].descend(gradients, learning_rate * _ADVANTAGE_PACE)

    def _fit_values(self, batch: Experience, returns: Singles, inputs: Singles, learning_rate: float) -> None:
        network, rows = self._networks["value"], np.flatnonzero((returns == returns).any(axis=1))
        count = len(self._layers["value"][-1][1])
        outputs, gradients = np.zeros((2, len(returns), count + 2), np.float32)
        levels, differences = np.zeros((2, len(returns), count), np.float32)
        weights, means = np.empty(len(returns), np.float32), np.empty(count, np.float32)
        outputs[rows] = network.forward(inputs.take(rows, axis=0))
        losses.value_errors(batch, returns, outputs, levels)
        weighting.weigh(
            levels * (batch.rows["kind"] == COPY)[:, None], outputs, count + 1, _LIGHTEST, weights
        )
        losses.value_differences(batch, levels, weights, differences)
        weighting.add_gradients(differences, weights * _DIFFERENCE_WEIGHT, outputs, count + 1, gradients)
        weighting.weigh(levels, outputs, count, _LIGHTEST, weights)
        # With no end, the values' level drifts for long, and to chase it would kill hidden units. So only
        # the biases follow it (Naik et al., 2024). Before an end, that would hide a wrong slope in time.
        if self._continuing:
            weighting.centre(levels, weights, means)
            self._layers["value"][-1][1][:] -= means * min(_LEVEL_PACE * learning_rate, 0.5)
        weighting.add_gradients(levels, weights, outputs, count, gradients)
        network.descend(gradients.take(rows, axis=0), learning_rate)

    def state(self) -> Arrays:
        numbers = {"units": self._units, "running": np.array(list(asdict(self._running).values()), float)}
        groups = {name: network.state() for name, network in self._networks.items()}
        return ungrouped(groups | {"inputs": self.inputs.state(), "numbers": numbers})

    def restore(self, arrays: Arrays) -> None:
        groups = grouped(arrays)
        for name, network in self._networks.items():
            network.restore(groups[name])
        self.inputs.restore(groups["inputs"])
        self._units, self._running = (
            groups["numbers"]["units"],
            _Running(*groups["numbers"]["running"].tolist()),
        )
