"""The scales of observations, from recent real states. A few outliers do not move them."""

import numpy as np

from vr_agents.learning.experience import Singles
from vr_agents.learning.fitting.losses import write_inputs
from vr_agents.model.encoding import Encoder
from vr_agents.runs.tensors import Arrays

_MOST_ROWS, _MOST_NUMBERS, _FEWEST_ROWS = 4096, 2**18, 64
_TAIL, _REACH = 0.04, 2.0  # Numbers are clipped so many times the range within those tails beyond it.
_RAREST = 8.0  # A number's unit is at least its range over this, or a rare one would swamp the rest.
_FINEST = 16.0  # The quartiles may make a unit so many times smaller.


class InputScales:
    """
    Attributes:
        sample: of recent states, at most `room` of them.
        table: for `write_inputs`.
        seen: each number's least and most, ever.
    """

    def __init__(self, numbers: int, seen: Singles | None) -> None:
        self.room = max(min(_MOST_ROWS, _MOST_NUMBERS // max(numbers, 1)), _FEWEST_ROWS)
        self.sample, self.table = np.zeros((0, numbers), np.float32), np.zeros((4, numbers), np.float32)
        self.seen = np.full((2, numbers), [[np.inf], [-np.inf]], np.float32) if seen is None else seen.copy()

    def take_in(self, features: Singles) -> None:
        self.seen[0] = np.minimum(self.seen[0], features.min(axis=0))
        self.seen[1] = np.maximum(self.seen[1], features.max(axis=0))

    def update(self, sample: Singles) -> None:
        """The tails are those of the values that differ from the median, so that a rare flag is kept."""
        self.sample = sample
        ordered, columns = np.sort(self.sample.T, axis=1), np.arange(self.seen.shape[1])
        middle, last = ordered[:, ordered.shape[1] // 2], ordered.shape[1] - 1
        cut = (_TAIL * (ordered != middle[:, None]).sum(axis=1)).astype(np.int64)
        low, high = ordered[columns, cut].astype(float), ordered[columns, last - cut].astype(float)
        varies, reach = high > low, _REACH * (high - low)
        least, most = self.seen.astype(float)
        # Wherever the sample shows no range, or all that was ever seen lies within reach, nothing is lost.
        low, high = np.where(varies, low - reach, least), np.where(varies, high + reach, most)
        clipped = np.clip(ordered, low[:, None], high[:, None])
        units = np.maximum(clipped.std(axis=1), (np.minimum(high, most) - np.maximum(low, least)) / _RAREST)
        # Exploring makes long tails, in whose spread the states of good play would be one point.
        quartiles = (ordered[:, 3 * last // 4] - ordered[:, last // 4]).astype(float)
        units = np.where(quartiles > 0, np.clip(quartiles, units / _FINEST, units), units)
        factors = np.divide(1, units, out=np.zeros_like(units), where=(most > least) & (units > 1e-37))
        largest = np.finfo(np.float32).max
        self.table[:] = np.clip(
            [
                np.where(varies, low, -largest),
                np.where(varies, high, largest),
                np.where(quartiles > 0, middle, clipped.mean(axis=1)),
                factors,
            ],
            -largest,
            largest,
        )

    def inputs_of(self, features: Singles, encoder: Encoder) -> Singles:
        inputs = np.empty((len(features), encoder.size), np.float32)
        write_inputs(features, self.table, encoder.one_hots, inputs)
        return inputs

    def state(self) -> Arrays:
        return {"sample": self.sample, "table": self.table, "seen": self.seen}

    def restore(self, arrays: Arrays) -> None:
        self.sample, self.table, self.seen = (arrays[name] for name in self.state())
