"""A model's greedy policy as an ONNX graph. It mirrors `network.forward` and `greedy.choose_freely`."""

import json
import math
from typing import Any

import numpy as np
import onnx
from gymnasium import spaces
from onnx import helper, numpy_helper

from vr_agents.model.contents import layers_in
from vr_agents.model.core import ModelCore
from vr_agents.model.network import RELU
from vr_envs import __version__
from vr_envs.core.frame import Record
from vr_envs.spaces.actions import is_real, leaves_of, numbers_of

_OPSET, _IR_VERSION = 17, 8  # Runtimes have read these since 2022.
_FINEST_SHARE = 1e-4  # An input is float64 if float32 would blur more than this share of a number's range.


def _code_of(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class _Graph:
    """`graph.Add(a, b)` adds a node and gives its output's name. An input is such a name, or a constant."""

    def __init__(self) -> None:
        self.nodes, self.constants, self.inputs = list[Any](), list[Any](), list[Any]()

    def __getattr__(self, kind: str) -> Any:
        def add(*inputs: Any, **attributes: Any) -> str:
            names = [one if isinstance(one, str) else self._constant(one) for one in inputs]
            self.nodes.append(helper.make_node(kind, names, [name := f"node{len(self.nodes)}"], **attributes))
            return name

        return add

    def _constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value), f"constant{len(self.constants)}"))
        return self.constants[-1].name

    def input(self, name: str, dtype: Any, shape: Any) -> str:
        self.inputs.append(helper.make_tensor_value_info(name, _code_of(dtype), ["batch", *shape]))
        return name

    def cast(self, value: str, dtype: Any) -> str:
        return self.Cast(value, to=_code_of(dtype))

    def columns(self, value: str, first: int, count: int) -> str:
        return self.Slice(value, [first], [first + count], [-1])

    def at_highest(self, scores: str, *tables: str) -> list[str]:
        """Each table's entry where `scores` is highest along the last axis, which is kept."""
        best = self.ArgMax(scores, axis=-1)
        return [self.GatherElements(table, best, axis=-1) for table in tables]


def _numbers(graph: _Graph, core: ModelCore, mask: str | None) -> str:
    """The observation as a row. A mask within it is read from the input for masks."""
    encoder, seen = core.encoder, np.ptp(core.arrays.get("seen", np.zeros((2, 1))), axis=0)
    blurred = np.spacing(abs(encoder.origin).astype(np.float32)) > _FINEST_SHARE * np.where(
        seen, seen, np.inf
    )
    masks = [place for (path, _), place in encoder.places if mask and path == ("action_mask",)]
    shapes = [shape for (_, shape), place in encoder.places if place not in masks]
    size = sum(map(math.prod, shapes))
    given = graph.input(
        "observation", float if blurred.any() else np.float32, shapes[0] if len(shapes) == 1 else [size]
    )
    row = graph.cast(graph.Reshape(given, [-1, size]), float)
    for place in masks:
        before, after = graph.columns(row, 0, place.start), graph.columns(row, place.start, size)
        row = graph.Concat(before, graph.cast(str(mask), float), after, axis=1)
    return graph.cast(graph.Sub(row, encoder.origin), np.float32)


def _scores(graph: _Graph, core: ModelCore, numbers: str) -> str:
    """The advantage network's outputs, as (batch, components, outputs)."""
    lowest, highest = core.networks.advantages.bounds
    inputs = [graph.Min(graph.Max(numbers, lowest), highest)]
    if len(hot := core.encoder.one_hots):
        level = graph.cast(graph.Gather(numbers, hot["column"], axis=1), float)
        level = graph.Mul(graph.Sub(level, hot["low"]), hot["scale"])
        # Each input is 1 where its number's level lies between two edges.
        owners = np.repeat(np.arange(len(hot)), hot["levels"])
        edges = [
            np.array([0, *2.0 ** np.arange(one["levels"] - 1), np.inf])
            if one["doubles"]
            else np.arange(one["levels"] + 1.0)
            for one in hot
        ]
        level = graph.Gather(level, owners, axis=1)
        above = graph.GreaterOrEqual(level, np.concatenate([own[:-1] for own in edges]))
        below = graph.Less(level, np.concatenate([own[1:] for own in edges]))
        inputs.append(graph.cast(graph.And(above, below), np.float32))
    layer = graph.Concat(*inputs, axis=1)
    for weights, biases, activation in layers_in(core.arrays, "advantage"):
        layer = graph.Gemm(layer, weights.astype(np.float32), biases.astype(np.float32), transB=1)
        layer = graph.Relu(layer) if activation == RELU else layer
    part = core.networks.parts[0]
    return graph.cast(graph.Reshape(layer, [-1, part["components"], part["stride"]]), float)


def _spline_at(graph: _Graph, part: Record, points: str, values: str) -> str:
    """`parts.score_of` for each of `values`, which have the rank of `points`."""
    segments = float(part["outputs"] - 2)
    along = graph.Mul(graph.Sub(values, part["low"]), segments / part["width"] if part["width"] else 0.0)
    segment = graph.Min(graph.Max(graph.Floor(along), 0.0), segments - 1)
    t, first = graph.Sub(along, segment), graph.cast(segment, np.int64)
    rest = graph.Sub(1.0, t)
    weights = (
        graph.Mul(graph.Mul(rest, rest), 0.5),
        graph.Add(0.5, graph.Mul(t, rest)),
        graph.Mul(graph.Mul(t, t), 0.5),
    )
    left, middle, right = (
        graph.Mul(weight, graph.GatherElements(points, graph.Add(first, at), axis=-1))
        for at, weight in enumerate(weights)
    )
    return graph.Add(graph.Add(left, middle), right)


def _peak(graph: _Graph, part: Record, points: str, zeros: str) -> list[str]:
    """`parts._peak`, and its score."""
    segments, low, width = int(part["outputs"]) - 2, part["low"], part["width"]
    left, middle, right = (graph.columns(points, at, segments) for at in range(3))
    rise = graph.Sub(middle, left)
    bend = graph.Add(rise, graph.Sub(middle, right))
    t = graph.Where(graph.Greater(bend, 0.0), graph.Min(graph.Max(graph.Div(rise, bend), 0.0), 1.0), 1.0)
    values = graph.Add(low, graph.Mul(graph.Add(t, np.arange(float(segments))), width / segments))
    values = graph.Min(graph.Concat(graph.Add(zeros, low), values, axis=-1), low + width)
    values = graph.Floor(graph.Add(values, 0.5)) if part["levels"] else values
    scores = _spline_at(graph, part, points, values)
    return graph.at_highest(scores, values, scores)


def _best_value(graph: _Graph, part: Record, outputs: str, mask: str | None) -> list[str]:
    """`parts.best_value` in each component, and its score."""
    points = graph.columns(outputs, part["first"], part["outputs"])
    zeros = graph.Mul(graph.columns(points, 0, 1), 0.0)
    peak = _peak(graph, part, points, zeros) if part["smooth"] else []
    if peak and (mask is None or part["mask"] < 0):
        return peak
    values = graph.Add(zeros, part["low"] + np.arange(part["levels"]))
    scores = _spline_at(graph, part, points, values) if peak else points
    if mask is not None:
        allowed = graph.Unsqueeze(graph.columns(mask, part["mask"], part["levels"]), [1])
        scores = graph.Where(allowed, scores, -np.inf)
    best = graph.at_highest(scores, values, scores)
    if not peak:
        return best
    at_peak = graph.GatherElements(scores, graph.cast(graph.Sub(peak[0], part["low"]), np.int64), axis=-1)
    return [graph.Where(graph.Greater(at_peak, -np.inf), *pair) for pair in zip(peak, best, strict=True)]


def _masks(graph: _Graph, core: ModelCore, masks: bool | str) -> tuple[str | None, str | None]:
    """The input for masks, and what the model's own heads read."""
    actions, listed = core.actions, core.metadata.listed
    if not masks or (not listed and actions.count == 1):
        return None, None
    if not listed or masks == "joint" or len(actions.sizes) == 1:
        return (given := graph.input("action_mask", bool, [actions.count])), given
    given = graph.input("action_mask", bool, [sum(actions.sizes)])
    places = np.indices(actions.sizes).reshape(len(actions.sizes), -1).T + np.cumsum([0, *actions.sizes[:-1]])
    each = graph.Gather(graph.cast(given, np.float32), places, axis=1)
    return given, graph.cast(graph.ReduceMin(each, axes=[2], keepdims=0), bool)


def as_onnx(core: ModelCore, masks: bool | str) -> bytes:
    graph, space = _Graph(), core.actions.space
    given, mask = _masks(graph, core, masks)
    outputs = _scores(graph, core, _numbers(graph, core, given))
    values, scores = zip(
        *(_best_value(graph, part, outputs, mask) for part in core.networks.parts), strict=True
    )
    totals = graph.ReduceSum(graph.Concat(*scores, axis=-1), [-1], keepdims=0)
    best = graph.ArgMax(totals, axis=1)
    numbers = graph.GatherND(graph.Concat(*values, axis=-1), best, batch_dims=1)
    if core.metadata.listed:
        strides = np.cumprod([1, *core.actions.sizes[:0:-1]])[::-1]
        digits = graph.Mod(graph.Div(graph.cast(numbers, np.int64), strides), core.actions.sizes)
        numbers = graph.Add(digits, numbers_of(space, core.actions.action(0)).astype(np.int64))
    if isinstance(space, spaces.Dict | spaces.Tuple):
        leaves = leaves_of(space)
        shape, dtype = (
            [sum(math.prod(one.shape) for one in leaves)],
            float if any(map(is_real, leaves)) else np.int64,
        )
    else:
        shape, dtype = list(space.shape), space.dtype
    graph.nodes.append(
        helper.make_node("Identity", [graph.cast(graph.Reshape(numbers, [-1, *shape]), dtype)], ["action"])
    )
    action = helper.make_tensor_value_info("action", _code_of(dtype), ["batch", *shape])
    model = helper.make_model(
        helper.make_graph(graph.nodes, "policy", graph.inputs[::-1], [action], graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="vr-planning",
        producer_version=__version__,
    )
    about = {
        "env": core.metadata.env,
        "observations": core.metadata.observations,
        "actions": core.metadata.actions,
    }
    helper.set_model_props(
        model, {"format_version": "1"} | {name: json.dumps(one) for name, one in about.items()}
    )
    onnx.checker.check_model(model, full_check=True)
    return model.SerializeToString()
