"""A perceptron as torch fits it, and torch's settings while it does."""

import contextlib
import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from vr_agents.learning.experience import Singles
from vr_agents.runs.tensors import Arrays


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Torch as fitting needs it, and afterwards as the caller had it, since the env may use torch too.

    One thread is quickest for such small networks, and repeatable. Adam's unused moments decay into
    denormal numbers, which are slow.
    """
    threads, flushed = torch.get_num_threads(), sys.float_info.min / 2 == 0
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    # To name a device slows every call, so it is done only where the default is another.
    device: Any = (
        contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    )
    try:
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False), device:
            yield
    finally:
        torch.set_flush_denormal(flushed)
        torch.set_num_threads(threads)


class TrainedPerceptron:
    """Its backward pass is written out, since at this size autograd would add half to the time.

    Attributes:
        layers: each one's weights and biases, as numpy's views of what is fitted.
    """

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator) -> None:
        shapes = [
            shape for inputs, width in itertools.pairwise(sizes) for shape in ((width, inputs), (width,))
        ]
        counts = list(map(math.prod, shapes))
        self._flat = torch.zeros(sum(counts), dtype=torch.float32)
        self._flat.grad = gradients = torch.zeros_like(self._flat)
        self._tensors, self._gradients = (
            [part.view(shape) for part, shape in zip(whole.split(counts), shapes, strict=True)]
            for whole in (self._flat, gradients)
        )
        arrays = [tensor.numpy() for tensor in self._tensors]
        self.layers = list(zip(arrays[::2], arrays[1::2], strict=True))
        for weights, _ in self.layers[:-1]:  # The last stays zero, to start with no opinion at any scale.
            weights[:] = rng.normal(0, math.sqrt(1 / weights.shape[1]), weights.shape)
        self._optimiser = torch.optim.Adam([self._flat], betas=(0.9, 0.99), fused=True)
        self._inputs: list[torch.Tensor] = []

    def forward(self, inputs: Singles) -> Singles:
        self._inputs = [torch.from_numpy(inputs)]
        for at in range(0, len(self._tensors), 2):
            outputs = torch.addmm(self._tensors[at + 1], self._inputs[-1], self._tensors[at].T)
            if at + 2 < len(self._tensors):
                self._inputs.append(outputs.relu_())
        return outputs.numpy()

    def descend(self, at_outputs: Singles, learning_rate: float, longest: float) -> float:
        """One step of Adam after `forward`, on a gradient of at most the `longest` norm. Returns its norm."""
        gradient = torch.from_numpy(at_outputs)
        for layer, inputs in reversed(list(enumerate(self._inputs))):
            torch.mm(gradient.T, inputs, out=self._gradients[2 * layer])
            torch.sum(gradient, 0, out=self._gradients[2 * layer + 1])
            if layer:
                gradient = torch.mm(gradient, self._tensors[2 * layer]).mul_(inputs.sign_())
        whole: Any = self._flat.grad
        norm = math.sqrt(torch.dot(whole, whole))
        if not math.isfinite(norm):
            return 0.0
        if norm > longest:
            whole.mul_(longest / norm)
        self._optimiser.param_groups[0]["lr"] = learning_rate
        self._optimiser.step()
        return min(norm, longest)

    def revive(self, inputs: Singles, rng: np.random.Generator) -> bool:
        """Start afresh each hidden unit that none of these inputs excites. Returns whether there was one."""
        self.forward(inputs)
        dead = [(outputs.sum(0) == 0).numpy() for outputs in self._inputs[1:]]
        for units, (weights, biases), (onward, _) in zip(dead, self.layers, self.layers[1:], strict=False):
            weights[units] = rng.normal(0, math.sqrt(1 / weights.shape[1]), weights[units].shape)
            biases[units], onward[:, units] = 0, 0
        return any(units.any() for units in dead)

    def state(self) -> Arrays:
        moments = self._optimiser.state.get(self._flat, {})
        return {"weights": self._flat.numpy()} | {
            f"adam.{name}": value.numpy() for name, value in moments.items()
        }

    def restore(self, arrays: Arrays) -> None:
        self._flat.numpy()[:] = arrays["weights"]
        moments = {
            name[5:]: torch.tensor(value) for name, value in arrays.items() if name.startswith("adam.")
        }
        if moments:
            self._optimiser.state[self._flat] = moments | {"step": moments["step"].reshape(())}
