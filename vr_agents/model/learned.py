"""`Model`: a learned policy and value."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_agents.model import contents, shipped
from vr_agents.model.config import LearnConfig
from vr_agents.model.core import ModelCore
from vr_agents.model.network import as_gap, forward
from vr_agents.model.parts import count_outputs, score_of
from vr_agents.runs.files import write_whole
from vr_agents.runs.tensors import Arrays, read_tensors, write_tensors
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.steppers import require_some
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats, Mask, Observation, Record
from vr_envs.spaces.actions import MOST_ACTIONS, reported_mask
from vr_envs.support.batches import batch_of, row_of
from vr_envs.support.checks import InputError, check_choice, require_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL_FILE = "model.safetensors"
_POINTS = 21  # `advantages` reports a part that has too many values at so many points.


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's path, not {path!r}")
    return Path(path)


def _scores_of(part: Record, scores: Observation) -> Floats:
    if not part["smooth"]:
        return scores[part["first"] : part["first"] + part["outputs"]].astype(float)
    points = part["levels"] if 0 < part["levels"] <= MOST_ACTIONS else _POINTS
    values = np.linspace(part["low"], part["low"] + part["width"], points).tolist()
    return np.array([score_of(part, scores, value) for value in values])


def gaps_of(core: ModelCore, observation: Any) -> list[Floats]:
    """For each of its heads, what each value is worth beside the best action."""
    networks = core.own_networks()
    core.write(observation, networks.features)
    forward(networks.advantages, networks.features)
    parts = networks.parts
    components = networks.advantages.work[0, : count_outputs(parts)].reshape(parts[0]["components"], -1)
    heads = [np.array([_scores_of(part, own) for own in components]) for part in parts]
    best = np.sum([head.max(axis=1) for head in heads], axis=0)
    below = [head - head.max(axis=1, keepdims=True) + (best - best.max())[:, None] for head in heads]
    scale = core.metadata.asinh_scale
    return [np.array([as_gap(gap, scale) for gap in own.max(axis=0).tolist()]) for own in below]


class Model(Agent):
    """Each action's advantage and the state's value, from the mover's observation. It never changes.

    Get one from `learn`, `Model.load` or `Model.pretrained`. It is an agent; `UCT(model=)` searches on it.
    """

    def __init__(self, arrays: Arrays, about: Mapping[str, Any]) -> None:
        super().__init__(0)
        self.made_with = ((), {})
        self._core = ModelCore(arrays, about)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Load a file that `save` wrote, or the folder that `learn(out=)` did."""
        path = _as_path(path) / MODEL_FILE if _as_path(path).is_dir() else Path(path)
        arrays, about = read_tensors(path, contents.FORMAT, contents.FORMAT_VERSION, contents.MOST_BYTES)
        try:
            return cls(arrays, about)
        except (
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            ArithmeticError,
            AssertionError,
            RecursionError,
        ) as error:
            raise InputError(f"{path} is a damaged model: {error}") from None

    @classmethod
    def pretrained(cls, id: str, env_kwargs: Mapping[str, Any] | None = None) -> Self:
        """The model that comes with this package for `gym.make(id, **env_kwargs)`."""
        return cls.load(shipped.find(id, env_kwargs))

    def save(self, path: str | os.PathLike[str]) -> None:
        write_tensors(
            _as_path(path),
            contents.FORMAT,
            contents.FORMAT_VERSION,
            self._core.arrays,
            self._core.metadata.plain(),
        )

    def export(self, path: str | os.PathLike[str], *, masks: bool | str | None = None) -> None:
        """Write `predict` as ONNX, with the inputs "observation" and "action_mask", and the output "action".

        It needs the `onnx` extra. The file needs only a runtime, such as onnxruntime.

        Args:
            masks: whether it has the input "action_mask"; by default, if the env had masks. For actions of
                several parts, that has an entry for each value of each part, or with "joint" for each action.
        """
        path, about = _as_path(path), self._core.metadata
        if check_choice("masks", masks, [None, True, False, *["joint"] * about.listed]) is None:
            masks = not about.unmasked or (about.constrained and about.listed)
            masks = "joint" if masks and about.constrained and about.listed else masks
        require_extra("onnx", "onnx")
        from vr_agents.model.export import as_onnx

        if about.constrained:
            advice = "pass its answers as action_mask" if masks == "joint" else "check each action yourself"
            warnings.warn(f"An exported policy cannot ask the env's is_legal, so {advice}.", stacklevel=2)
        if about.draws:
            warnings.warn(
                "This model's act looks one move ahead in its env. The export, like predict, cannot, so it "
                "may play worse: evaluate predict before you rely on it.",
                stacklevel=2,
            )
        write_whole(path, as_onnx(self._core, masks or False))

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        """The legal action with the highest advantage; or with the best result, if it learned to act so."""
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        view, core = EnvView(env), self._core
        direct = core.meet(view)
        if core.metadata.draws:
            from vr_agents.simulators import by_value  # It needs a backend, and those need this class.

            if (action := by_value.act(core, self._next_seed, env, observation, info)) is not None:
                if observation is not None:
                    core.write(observation, core.own_networks().features)
                return action
        if direct and (engine := view.engine):
            return core.actions.action(core.choose(*engine.glance(), core.actions))
        self._cache["most_listed"] = core.most_listed
        turn = turns.look(view, observation, info, self._cache)
        observation = turns.require_observation(view, observation, self._cache)
        return turn.actions.action(core.choose(observation, turn.mask, turn.actions, turn.stepper.is_legal))

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        self.act(env, observation, info)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Stable-Baselines3's call, for one observation or a batch. It always gives the best action.

        Without `action_masks` or a mask in the observation, every action counts as legal.
        """
        if self._core.metadata.constrained:
            self._core.warn_once(
                "predict cannot ask the env's is_legal, so its action may be illegal: use act(env)"
            )
        (rows, batched), own = self._rows(observation), self._core.actions
        masks = self._masks(
            reported_mask(observation, None) if action_masks is None else action_masks, rows, batched
        )
        actions = [
            own.action(self._core.choose(row, mask, own)) for row, mask in zip(rows, masks, strict=True)
        ]
        if own.space.shape is None:  # It is a `Dict` or a `Tuple`.
            return (batch_of(own.space, actions) if batched else actions[0]), state
        return np.array(actions, own.space.dtype).reshape(-1, *own.space.shape) if batched else np.array(
            actions[0]
        ), state

    def _masks(self, given: Any, rows: list[Any], batched: bool) -> list[Mask]:
        if given is None or not rows:
            return [np.ones(self._core.actions.count if self._core.metadata.listed else 1, np.int8)] * len(
                rows
            )
        if batched and np.size(given) % len(rows):
            raise InputError(f"action_masks must have a row for each of the {len(rows)} observations")
        masks = np.reshape(given, (len(rows), -1)) if batched else [given]
        return [require_some(self._core.actions.flatten_mask(mask)) for mask in masks]

    def value(self, observation: Any) -> Any:
        """The return that the mover can expect from here on, for one observation or a batch."""
        rows, batched = self._rows(observation)
        values = [float(self._core.values_by_seat(row)[0]) for row in rows]
        return np.array(values) if batched else values[0]

    def advantages(self, observation: Any) -> Any:
        """What each action is worth beside the best one, in units of reward, for one observation or a batch.

        Where actions have several parts or are real, it gives a list with an array for each part: what each
        of its values is worth, with the other parts at their best. A real part has 21 values, evenly spaced
        between its bounds. Masks are not applied, and an action that was never legal has a meaningless entry.
        """
        rows, batched = self._rows(observation)
        found = [gaps_of(self._core, row) for row in rows]
        columns = [np.array(column) if batched else column[0] for column in zip(*found, strict=True)]
        if isinstance(self._core.actions.space, spaces.Discrete):
            return columns[0] if columns else np.zeros((0, self._core.actions.count))
        if self._core.metadata.listed and columns:
            joint = columns[0].reshape(-1, *self._core.actions.sizes)
            best = np.unravel_index(
                columns[0].reshape(len(joint), -1).argmax(axis=1), self._core.actions.sizes
            )
            columns = [
                joint[(np.arange(len(joint)), *best[:at], slice(None), *best[at + 1 :])]
                for at in range(len(best))
            ]
            return columns if batched else [column[0] for column in columns]
        return columns

    @property
    def notes(self) -> tuple[str, ...]:
        """How its learning failed, if it did. `learn` gave each as a warning."""
        return tuple(self._core.metadata.notes)

    @property
    def config(self) -> LearnConfig | None:
        """Every setting of its last run of learning. It is None for a model from before release 0.4.0."""
        stored = self._core.metadata.config
        return None if stored is None else LearnConfig(**stored)

    @property
    def curve(self) -> dict[str, Floats]:
        """Its learning, as columns: env steps, seconds, the score, and half of that's 95% interval.

        After `learn(policy=)`, "rule" is that policy's score in the same episodes, and "lead_margin" is half
        of the interval of the paired difference.
        """
        columns = dict(zip(contents.CURVE_COLUMNS, self._core.arrays["curve"].T.copy(), strict=True))
        return columns | dict(
            zip(
                ("rule", "lead_margin"),
                self._core.arrays.get("rule", np.zeros((0, 0))).T.copy(),
                strict=False,
            )
        )

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the learning curve, and save the figure if `path` is given."""
        from vr_agents.display.figures import literal, new_figure, saved

        figure, (axes,) = new_figure()
        steps, _, scores, margins, *rule = self.curve.values()
        axes.plot(steps, scores, marker="o", markersize=3, label="the model")
        if rule:
            axes.plot(steps, rule[0], linestyle="--", label="the rule, in the same episodes")
            axes.legend()
        axes.fill_between(steps, scores - margins, scores + margins, alpha=0.2, linewidth=0)
        rival = " against a fixed opponent" if self._core.metadata.seats > 1 else ""
        axes.set(
            xlabel="env steps, simulated ones included",
            ylabel=("reward per step" if self._core.metadata.per_step else "return") + rival,
        )
        axes.set_title(
            literal(f"Learning {self._core.metadata.env[:40]}: means with 95% intervals"), fontsize=11
        )
        return saved(figure, path)

    def _rows(self, observation: Any) -> tuple[list[Any], bool]:
        observation = self._core.encoder.unwrapped(observation)
        try:
            count = self._core.encoder.rows_in(observation)
        except (TypeError, LookupError):
            count = None  # To encode it will say what is wrong.
        rows = [observation] if count is None else [row_of(observation, row) for row in range(count)]
        return rows, count is not None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _cache={}, _core=self._core.twin())
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._core.arrays, self._core.metadata.plain())

    def __repr__(self) -> str:
        return f"Model({self._core.metadata.env!r}, {self._core.digest})"


def core_of(model: Model) -> ModelCore:
    """It gives the library what users have no need of."""
    return model._core
