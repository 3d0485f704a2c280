"""Fits the two networks with torch, whatever the scale of observations and rewards."""

import contextlib
import itertools
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from vr_agents.learning.experience import MOST_TRIED, Singles
from vr_agents.model.contents import NETWORKS, layers_in
from vr_agents.model.network import FARTHEST
from vr_agents.runs.tensors import Arrays
from vr_envs.core.frame import Records

_HIDDEN = (64, 64)
_NEWEST_SHARE = 0.05  # Of each round, in the running scales.
_RAREST = 8.0  # A feature's unit is at least its range over this, or a rare one would swamp the rest.
_BEND = 3.0  # In median gaps between actions. Near 1 Dominion fails to learn, and beyond 6 the fund does.
_TINY = 1e-30


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Torch as fitting needs it, and afterwards as the caller had it, since the env may use torch too.

    One thread is quickest for such small networks, and repeatable. Adam's unused moments decay into
    denormal numbers, which are slow.
    """
    threads, flushed = torch.get_num_threads(), sys.float_info.min / 2 == 0
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        with torch.inference_mode(False), torch.enable_grad(), _on_the_cpu():
            yield
    finally:
        torch.set_flush_denormal(flushed)
        torch.set_num_threads(threads)


def _on_the_cpu() -> Any:
    """To name a device slows every call, so it is done only where the default is another."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


class Trainer:
    """Its networks use standardised numbers. As the scales move, it keeps their functions as they were."""

    @own_settings()
    def __init__(self, features: int, actions: int, seats: int, seed: int, start: Arrays | None) -> None:
        """`start` has networks to take on in place of new ones."""
        self._start = start
        self._layers: dict[str, list[torch.Tensor]] = {}
        rng = np.random.default_rng(seed)
        for name, outputs in zip(NETWORKS, (actions, seats), strict=True):
            arrays = []
            hidden = [len(layer[1]) for layer in layers_in(start, name)[:-1]] if start else _HIDDEN
            for inputs, width in itertools.pairwise((features, *hidden, outputs)):
                arrays += [rng.normal(0, math.sqrt(1 / inputs), (width, inputs)), np.zeros(width)]
            arrays[-2] *= 0  # So that it starts with no opinion, at any scale.
            self._layers[name] = [
                torch.tensor(array, dtype=torch.float32, requires_grad=True) for array in arrays
            ]
        self._parameters = [*itertools.chain(*self._layers.values())]
        self._optimiser = torch.optim.Adam(self._parameters, betas=(0.9, 0.99), fused=True)
        self._scales = {name: np.zeros(features) for name in ("centre", "variance", "low", "high")}
        self._scales |= {
            name: np.zeros(1) for name in ("rounds", "value_mean", "value_variance", "gain_variance")
        }

    @property
    def gain_scale(self) -> float:
        """How much tried actions' outcomes differ within a state; 0 until any have."""
        return math.sqrt(self._scales["gain_variance"][0])

    @property
    def bend(self) -> float:
        return self._units()[2]["advantage"][1]

    def _units(self) -> tuple[Any, Any, dict[str, tuple[float, float]]]:
        """The inputs' centres and units, and each network's outputs'."""
        scales = self._scales
        units = np.maximum(np.sqrt(scales["variance"]), (scales["high"] - scales["low"]) / _RAREST)
        value_unit = max(
            math.sqrt(scales["value_variance"][0]),
            self.gain_scale,
            1e-6 * abs(scales["value_mean"][0]),
            _TINY,
        )
        outputs = {
            "advantage": (0.0, max(self.gain_scale, 1e-6 * value_unit)),
            "value": (scales["value_mean"][0], value_unit),
        }
        return scales["centre"].copy(), np.where(units > 0, units, np.inf), outputs

    def export(self) -> Arrays:
        """The networks in the env's own units."""
        centre, units, outputs = self._units()
        arrays: Arrays = {}
        for name, tensors in self._layers.items():
            parts = [tensor.detach().numpy().astype(float) for tensor in tensors]
            parts[0] /= units
            parts[1] -= parts[0] @ centre
            parts[-2] *= outputs[name][1]
            parts[-1] = parts[-1] * outputs[name][1] + outputs[name][0]
            arrays |= {
                f"{name}.{at // 2}.{('weight', 'bias')[at % 2]}": part for at, part in enumerate(parts)
            }
        return arrays

    def _adopt(self, arrays: Arrays) -> None:
        """The inverse of `export`. Weights of features that have never varied stay as they are."""
        centre, units, outputs = self._units()
        for name, tensors in self._layers.items():
            parts = [part.astype(float) for layer in layers_in(arrays, name) for part in layer[:2]]
            parts[1] += parts[0] @ centre
            parts[0] = np.where(
                parts[0] == 0, tensors[0].detach().numpy(), parts[0] * np.where(units < np.inf, units, 0)
            )
            parts[-2] /= outputs[name][1]
            parts[-1] = (parts[-1] - outputs[name][0]) / outputs[name][1]
            for tensor, part in zip(tensors, parts, strict=True):
                tensor.detach().copy_(torch.from_numpy(part))

    def _rescale(self, features: Singles, values: Singles, gains: Singles) -> None:
        """Follow the data's scales."""
        scales = self._scales
        before = self._start if self._start and not scales["rounds"][0] else self.export()
        scales["rounds"] += 1
        share = max(1 / scales["rounds"][0], _NEWEST_SHARE)
        sample = features[:: max(len(features) // 512, 1)].astype(float)
        if share == 1:
            scales["low"][:] = scales["high"][:] = sample[0]
        scales["low"], scales["high"] = (
            np.minimum(scales["low"], features.min(axis=0)),
            np.maximum(scales["high"], features.max(axis=0)),
        )
        for mean, variance, data in (
            ("centre", "variance", sample),
            ("value_mean", "value_variance", values.astype(float).reshape(-1, 1)),
        ):
            shift = data.mean(axis=0) - scales[mean]
            scales[mean] += share * shift
            scales[variance] = (1 - share) * (scales[variance] + share * shift**2) + share * data.var(axis=0)
        scales["variance"][scales["low"] == scales["high"]] = 0
        gaps = abs(gains[gains != 0])
        if len(gaps):
            spread = (_BEND * float(np.median(gaps))) ** 2
            scales["gain_variance"] += (spread - scales["gain_variance"]) * (share if self.gain_scale else 1)
        self._adopt(before)

    @own_settings()
    def fit(
        self,
        features: Singles,
        states: Records,
        values: Singles,
        gains: Singles,
        rate: float,
        batch: int,
        seed: int,
    ) -> None:
        """One pass over these rows, in a random order."""
        used = np.arange(MOST_TRIED) < states["count"][:, None]
        gains = (gains - gains[:, :1]) * used
        self._rescale(features, values, gains)
        (centre, units, outputs), width = self._units(), int(states["count"].max())
        order = np.random.default_rng(seed).permutation(len(features))
        inputs = (
            torch.from_numpy(features[order])
            .sub_(torch.from_numpy(centre.astype(np.float32)))
            .mul_(torch.from_numpy((1 / units).astype(np.float32)))
        )
        columns = (
            inputs,
            torch.from_numpy(
                ((values[order] - outputs["value"][0]) / outputs["value"][1]).astype(np.float32)
            ),
            torch.from_numpy((gains[order, :width] / outputs["advantage"][1]).astype(np.float32)),
            torch.from_numpy(states["tried"][order, :width].astype(np.int64)),
            torch.from_numpy(used[order, :width].astype(np.float32)),
        )
        self._optimiser.param_groups[0]["lr"] = rate
        batches = max(round(len(order) / batch), 1)
        for part in zip(*(column.tensor_split(batches) for column in columns), strict=True):
            self._optimiser.zero_grad()
            self._loss(*part).backward()
            self._optimiser.step()

    def _run(self, name: str, inputs: torch.Tensor) -> torch.Tensor:
        *hidden, weights, biases = self._layers[name]
        for at in range(0, len(hidden), 2):
            inputs = functional.linear(inputs, hidden[at], hidden[at + 1]).relu_()
        return functional.linear(inputs, weights, biases)

    def _loss(
        self,
        inputs: torch.Tensor,
        values: torch.Tensor,
        gains: torch.Tensor,
        tried: torch.Tensor,
        used: torch.Tensor,
    ) -> torch.Tensor:
        """Only differences within a state count. See `as_gap` for the scale of the advantages."""
        predicted = self._run("advantage", inputs).gather(1, tried)
        with torch.no_grad():
            top, best = predicted.masked_fill(used == 0, -math.inf).max(1, keepdim=True)
            below = (predicted - top).clamp_(-FARTHEST, 0)
            flatness = used / below.cosh()
            errors, weights = below.sinh() - gains, flatness * flatness
            errors -= (weights * errors).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
            slopes = errors * flatness / len(inputs)
            slopes.scatter_add_(1, best, -slopes.sum(1, keepdim=True))
        return (predicted * slopes).sum() + functional.mse_loss(self._run("value", inputs), values)

    def state(self) -> Arrays:
        arrays = {f"scales.{name}": value for name, value in self._scales.items()}
        for at, tensor in enumerate(self._parameters):
            arrays[f"parameter.{at}"] = tensor.detach().numpy()
            arrays |= {
                f"adam.{at}.{name}": value.numpy()
                for name, value in self._optimiser.state.get(tensor, {}).items()
            }
        return arrays

    @own_settings()
    def restore(self, arrays: Arrays) -> None:
        self._scales = {name: arrays[f"scales.{name}"].copy() for name in self._scales}
        for at, tensor in enumerate(self._parameters):
            tensor.detach().copy_(torch.from_numpy(arrays[f"parameter.{at}"]))
            moments = {
                name.rpartition(".")[2]: torch.tensor(value)
                for name, value in arrays.items()
                if name.startswith(f"adam.{at}.")
            }
            if moments:
                self._optimiser.state[tensor] = moments | {"step": moments["step"].reshape(())}
