"""Fits the two networks, whatever the scale of observations and rewards."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from vr_agents.learning.experience import REAL, Experience
from vr_agents.learning.fitting import losses
from vr_agents.learning.fitting.losses import CENTRE, FACTOR
from vr_agents.learning.fitting.perceptron import TrainedPerceptron, own_settings
from vr_agents.learning.fitting.scales import InputScales
from vr_agents.learning.fitting.targets import Indexes, Targets
from vr_agents.model.contents import NETWORKS, layers_in
from vr_agents.model.encoding import Encoder
from vr_agents.model.parts import count_outputs
from vr_agents.runs.tensors import Arrays, grouped, ungrouped
from vr_envs.core.frame import Records

_NEWEST_SHARE = 0.05  # Each sweep has this share in the running scales.
# It is `asinh_scale`, in median gaps between actions. Near 1 Dominion fails to learn, and beyond 6 the fund
# does.
_GAPS_A_SCALE = 3.0
_HEAVIEST_DIFFERENCES = 100.0
_LARGEST_GRADIENT = 4.0  # Times the usual, so that one wild batch cannot undo much.
_LEVEL_PACE = 100  # Times the rate, at which the last biases follow the values' mean.
_FEWEST_TO_REVIVE = 500
_TINY = 1e-30


@dataclass
class _Running:
    sweeps: int = 0
    mean: float = 0.0  # It is the mean of the values' targets.
    variance: float = 0.0
    gap: float = 0.0  # It is the usual gap between actions, times `_GAPS_A_SCALE`.
    level_errors: float = 0.0  # Squared, in the copies' values.
    difference_errors: float = 0.0
    advantage_gradient: float = 0.0
    value_gradient: float = 0.0


class Trainer:
    """Its networks use standardised numbers. As the scales move, it keeps their functions as they were."""

    @own_settings()
    def __init__(
        self,
        encoder: Encoder,
        parts: Records,
        values: int,
        hidden: Sequence[int],
        batch_size: int,
        seed: int,
        start: Arrays | None,
    ) -> None:
        """`start` has networks to take on in place of new ones."""
        self._encoder = encoder
        self._parts, self._batch_size = parts, batch_size
        self._running = _Running()
        rng = np.random.default_rng(seed)
        self.inputs = InputScales(encoder.numbers, start.get("seen") if start else None)
        self._networks: dict[str, TrainedPerceptron] = {}
        for name, outputs in zip(NETWORKS, (count_outputs(parts), values), strict=True):
            layers = layers_in(start, name) if start else []
            widths = [len(layer[1]) for layer in layers[:-1]] if start else hidden
            own = self._networks[name] = TrainedPerceptron((encoder.size, *widths, outputs), rng)
            for (weights, biases), layer in zip(own.layers, layers, strict=False):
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
            layers = [[part.astype(float) for part in layer] for layer in self._networks[name].layers]
            layers[0][0][:, :numbers] *= table[FACTOR]
            layers[0][1] -= layers[0][0][:, :numbers] @ table[CENTRE]
            layers[-1] = [layers[-1][0] * unit, layers[-1][1] * unit + mean]
            for at, (weights, biases) in enumerate(layers):
                arrays |= {
                    f"{name}.{at}.weight": weights.astype(np.float32),
                    f"{name}.{at}.bias": biases.astype(np.float32),
                }
        return arrays

    def rescale_inputs(self) -> None:
        """The weights of numbers that have never varied stay as they are."""
        before, numbers = self.inputs.table.astype(float), self._encoder.numbers
        self.inputs.update()
        table = self.inputs.table
        table[FACTOR] = np.where(table[FACTOR] > 0, table[FACTOR], before[FACTOR])
        ratios = np.divide(before[FACTOR], table[FACTOR], out=np.ones(numbers), where=before[FACTOR] > 0)
        for network in self._networks.values():
            weights, biases = network.layers[0]
            biases += weights[:, :numbers] @ (before[FACTOR] * (table[CENTRE] - before[CENTRE]))
            # A number whose range has grown would otherwise come to swamp the rest.
            sizes = np.sqrt(np.mean(weights[:, :numbers] ** 2, axis=0))
            weights[:, :numbers] *= np.minimum(ratios, np.maximum(1 / np.maximum(sizes, _TINY), 1))

    @own_settings()
    def revive(self, rng: np.random.Generator) -> bool:
        """Start dead units afresh. Returns whether there were any."""
        inputs = self.inputs.sample_inputs(self._encoder)
        if len(inputs) < _FEWEST_TO_REVIVE:
            return False
        return sum(network.revive(inputs, rng) for network in self._networks.values()) > 0

    def _rescale_outputs(self, experience: Experience, targets: Targets, roots: Indexes) -> None:
        running = self._running
        returns = targets.returns[~np.isnan(targets.returns)].astype(float)
        running.sweeps += 1
        share = max(1 / running.sweeps, _NEWEST_SHARE)
        if len(returns):
            shift = returns.mean() - running.mean
            running.mean += share * shift
            running.variance = (1 - share) * (running.variance + share * shift**2) + share * returns.var()
        gaps = np.empty(len(experience.actions) + 1)
        if count := losses.write_gaps(experience, targets, roots, gaps):
            gap = _GAPS_A_SCALE * float(np.median(gaps[:count]))
            running.gap = math.sqrt(
                running.gap**2 + (gap**2 - running.gap**2) * (share if running.gap else 1)
            )
        unit = max(math.sqrt(running.variance), running.gap, 1e-6 * abs(running.mean), _TINY)
        before, self._units = self._units, np.array([running.mean, unit, max(running.gap, 1e-6 * unit)])
        for name, at in zip(NETWORKS, (2, 1), strict=True):
            for part in self._networks[name].layers[-1]:
                part[:] = part * (before[at] / self._units[at])
        self._networks["value"].layers[-1][1][:] += (before[0] - running.mean) / unit

    @own_settings()
    def fit(
        self,
        experience: Experience,
        targets: Targets,
        learning_rate: float,
        anchor: float,
        steepest: float,
        share: float,
        rng: np.random.Generator,
    ) -> None:
        """One pass in a random order: over the values' rows, and over this `share` of the advantages'."""
        rows = experience.rows
        roots = np.flatnonzero(
            (rows["kind"] == REAL) & ((rows["trials"] > 1) | (rows["advised"] * (anchor > 0) != 0))
        )
        self._rescale_outputs(experience, targets, roots)
        network, roots = self._networks["advantage"], rng.permutation(roots)[: math.ceil(share * len(roots))]
        for part in _batches(roots, len(roots) / self._batch_size):
            outputs = network.forward(self._inputs_of(experience, part))
            gradients = np.empty_like(outputs)
            losses.advantage_gradients(
                self._parts, experience, targets, part, outputs, self.asinh_scale, steepest, anchor, gradients
            )
            self._descend("advantage", gradients, learning_rate)
        self._fit_values(experience, targets, learning_rate, rng)

    def _fit_values(
        self, experience: Experience, targets: Targets, learning_rate: float, rng: np.random.Generator
    ) -> None:
        running, room, sums = self._running, len(experience.rows), np.zeros(2)
        leaders, sizes = np.empty(room, np.int64), np.empty((room, 2), np.int64)
        order = rng.permutation(losses.list_groups(experience, targets, leaders, sizes))
        rows, groups = np.empty((2, room), np.int64)
        # The two losses are weighted to the same size.
        weight = min(running.level_errors / max(running.difference_errors, _TINY), _HEAVIEST_DIFFERENCES)
        for part in _batches(order, sizes[order, 0].sum() / self._batch_size):
            if count := losses.expand_groups(targets, experience, leaders[part], sizes[part], rows, groups):
                outputs = self._networks["value"].forward(self._inputs_of(experience, rows[:count]))
                scale = (self._units[0], self._units[1], weight)
                losses.value_gradients(
                    experience, targets, rows[:count], groups[:count], outputs, scale, sums
                )
                # A level that drifts is followed by the biases alone. To chase it would kill hidden units.
                has_target = outputs != 0  # A state has none for an afterstate's outputs, nor the reverse.
                level = outputs.sum(axis=0) / np.maximum(has_target.sum(axis=0, dtype=np.float32), 1)
                self._networks["value"].layers[-1][1][:] -= level * min(_LEVEL_PACE * learning_rate, 0.5)
                self._descend("value", outputs - level * has_target, learning_rate)
        running.level_errors += (sums[0] - running.level_errors) * _NEWEST_SHARE
        running.difference_errors += (sums[1] - running.difference_errors) * _NEWEST_SHARE

    def _inputs_of(self, experience: Experience, rows: Indexes) -> np.ndarray:
        inputs = np.empty((len(rows), self._encoder.size), np.float32)
        losses.write_inputs(experience.features, rows, self.inputs.table, self._encoder.one_hots, inputs)
        return inputs

    def _descend(self, name: str, gradients: np.ndarray, learning_rate: float) -> None:
        usual = getattr(self._running, f"{name}_gradient")
        gradients /= len(gradients)
        norm = self._networks[name].descend(
            gradients, learning_rate, max(_LARGEST_GRADIENT * usual, 1e-3) if usual else math.inf
        )
        setattr(self._running, f"{name}_gradient", usual + (norm - usual) * (_NEWEST_SHARE if usual else 1))

    def state(self) -> Arrays:
        numbers = {"units": self._units, "running": np.array(list(asdict(self._running).values()), float)}
        groups = {name: network.state() for name, network in self._networks.items()}
        return ungrouped(groups | {"inputs": self.inputs.state(), "numbers": numbers})

    @own_settings()
    def restore(self, arrays: Arrays) -> None:
        groups = grouped(arrays)
        for name, network in self._networks.items():
            network.restore(groups[name])
        self.inputs.restore(groups["inputs"])
        self._units, self._running = (
            groups["numbers"]["units"],
            _Running(*groups["numbers"]["running"].tolist()),
        )


def _batches(order: Indexes, count: float) -> list[Indexes]:
    return np.array_split(order, min(max(round(count), 1), len(order))) if len(order) else []
