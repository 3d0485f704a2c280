"""`Model`: a learned policy and value."""

import functools
import json
import os
import threading
import warnings
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_agents.model import contents, fit, shipped
from vr_agents.model.encoding import Encoder, first_difference, spell_space
from vr_agents.model.greedy import Networks, choose_freely, make_legal_in_python
from vr_agents.model.network import as_gap, forward
from vr_agents.model.parts import lay_out, score_of
from vr_agents.runs.tensors import Arrays, checksum, read_tensors, write_tensors
from vr_envs.cloning.stepping import viewing
from vr_envs.cloning.stepping.actions import MOST_ACTIONS, convert_mask, reported_mask
from vr_envs.cloning.stepping.positions import PositionHost
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import require_some
from vr_envs.core.frame import Floats, Mask, Observation, Record
from vr_envs.jit import compiled
from vr_envs.support.batches import batch_of, row_of
from vr_envs.support.checks import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL_FILE = "model.safetensors"
_FAR_OUTSIDE = 2.0  # Times the range that a number had in learning.
_LARGEST = float(np.finfo(np.float32).max)
_POINTS = 21  # At which `advantages` reports a part that has too many values.


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's path, not {path!r}")
    return Path(path)


@compiled
def _first_outside(features: Observation, bounds: Observation) -> int:
    for at in range(len(features)):
        if not bounds[0, at] <= features[at] <= bounds[1, at]:
            return at
    return -1


class Model(Agent):
    """Each action's advantage and the state's value, from the mover's observation. It never changes.

    Get one from `learn`, `Model.load` or `Model.pretrained`. It is an agent; `UCT(model=)` searches on it.
    """

    def __init__(self, arrays: Arrays, about: Mapping[str, Any]) -> None:
        super().__init__(0)
        self.made_with = ((), {})
        self._actions: Any
        self._about, self._arrays = contents.check_contents(arrays, about), arrays
        own, self._warned = self._about, set[str]()
        self._encoder, self._actions = (
            Encoder(own.observations, arrays["origin"], own.doubling, own.clock),
            own.action_index(),
        )
        self._most_listed = self._actions.count if own.listed else 0
        self._networks = contents.networks_in(arrays, own, self._encoder, lay_out(self._actions, own.knots))
        least, most = arrays.get("seen", np.full((2, self._encoder.numbers), [[-np.inf], [np.inf]]))
        reach = _FAR_OUTSIDE * np.where(most > least, most - least, np.maximum(abs(most), 1))
        self._usual = np.clip([least - reach, most + reach], -_LARGEST, _LARGEST).astype(np.float32)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """From a file that `save` wrote, or the folder that `learn(out=)` did."""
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
            _as_path(path), contents.FORMAT, contents.FORMAT_VERSION, self._arrays, self._about.plain()
        )

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        """The legal action with the highest advantage; or with the best result, if it learned to act so."""
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        subject = Subject(env)
        direct = self._meet(subject)
        if self._about.draws:
            from vr_agents.simulators import by_value  # It needs a backend, and those need this class.

            action = by_value.act(self, env, observation, info)
            if action is not None:
                if observation is not None:
                    self._write(observation, self._own_networks().features)
                return action
        if direct and (match := subject.match):
            match.require_running()
            return self._actions.action(self._choose(match.observe(match.mover), match.mask, self._actions))
        if subject.position is not None:
            position = subject.inner._running()
            position.writer(seen := np.empty(self._encoder.numbers, np.float32))(position)
            return self._choose(seen, position.mask(self._actions.count), self._actions)
        self._cache["most_listed"] = self._most_listed
        view = viewing.look(subject, observation, info, self._cache)
        observation = viewing.require_observation(subject, observation, self._cache)
        return view.actions.action(self._choose(observation, view.mask, view.actions, view.walker.is_legal))

    def _choose(self, observation: Any, mask: Mask, actions: Any, is_legal: Any = None) -> Any:
        """By its advantages. The mask and the answer are in terms of `actions`, which may not be its own."""
        networks, own, alike = self._own_networks(), self._actions, type(actions) is type(self._actions)
        self._write(observation, networks.features)
        if not alike:
            mask, is_legal = convert_mask(mask, actions, own, is_legal)
        choose_freely(networks, mask)

        def chosen() -> Any:
            return int(networks.numbers[0]) if self._about.listed else networks.numbers.copy()

        def allows(_: int) -> int:
            return is_legal(own.action(chosen()))

        if is_legal is not None and not (alike and self._about.listed):
            make_legal_in_python(networks, mask, id(allows))
        return chosen() if alike else actions.index(own.action(chosen()))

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
        if self._about.constrained:
            self._warn_once(
                "predict cannot ask the env's is_legal, so its action may be illegal: use act(env)"
            )
        (rows, batched), own = self._rows(observation), self._actions
        masks = self._masks(
            reported_mask(observation, None) if action_masks is None else action_masks, rows, batched
        )
        actions = [own.action(self._choose(row, mask, own)) for row, mask in zip(rows, masks, strict=True)]
        if own.space.shape is None:  # A `Dict` or `Tuple`.
            return (batch_of(own.space, actions) if batched else actions[0]), state
        return np.array(actions, own.space.dtype).reshape(-1, *own.space.shape) if batched else np.array(
            actions[0]
        ), state

    def _masks(self, given: Any, rows: list[Any], batched: bool) -> list[Mask]:
        if given is None or not rows:
            return [np.ones(self._actions.count if self._about.listed else 1, np.int8)] * len(rows)
        if batched and np.size(given) % len(rows):
            raise InputError(f"action_masks must have a row for each of the {len(rows)} observations")
        masks = np.reshape(given, (len(rows), -1)) if batched else [given]
        return [require_some(self._actions.flatten_mask(mask)) for mask in masks]

    def value(self, observation: Any) -> Any:
        """The return that the mover can expect from here on, for one observation or a batch."""
        rows, batched = self._rows(observation)
        values = [float(self._values_by_seat(row)[0]) for row in rows]
        return np.array(values) if batched else values[0]

    def advantages(self, observation: Any) -> Any:
        """What each action is worth beside the best one, in units of reward, for one observation or a batch.

        Where actions have several parts or are real, it gives a list with an array for each part: what each
        of its values is worth, with the other parts at their best. A real part has 21 values, evenly spaced
        between its bounds. Masks are not applied, and an action that was never legal has a meaningless entry.
        """
        (rows, batched), networks, found = self._rows(observation), self._own_networks(), []
        for row in rows:
            self._write(row, networks.features)
            forward(networks.advantages, networks.features)
            found.append([self._gaps(part, networks.advantages.work[0]) for part in networks.parts])
        columns = [np.array(column) if batched else column[0] for column in zip(*found, strict=True)]
        if isinstance(self._actions.space, spaces.Discrete):
            return columns[0] if columns else np.zeros((0, self._actions.count))
        if self._about.listed and columns:
            joint = columns[0].reshape(-1, *self._actions.sizes)
            best = np.unravel_index(columns[0].reshape(len(joint), -1).argmax(axis=1), self._actions.sizes)
            columns = [
                joint[(np.arange(len(joint)), *best[:at], slice(None), *best[at + 1 :])]
                for at in range(len(best))
            ]
            return columns if batched else [column[0] for column in columns]
        return columns

    def _gaps(self, part: Record, scores: Observation) -> Floats:
        if part["smooth"]:
            points = part["levels"] if 0 < part["levels"] <= MOST_ACTIONS else _POINTS
            values = np.linspace(part["low"], part["low"] + part["width"], points).tolist()
            own = np.array([score_of(part, scores, value) for value in values])
        else:
            own = scores[part["first"] : part["first"] + part["outputs"]].astype(float)
        return np.array([as_gap(difference, self._about.bend) for difference in (own - own.max()).tolist()])

    @property
    def notes(self) -> tuple[str, ...]:
        """How its learning failed, if it did. `learn` gave each as a warning."""
        return tuple(self._about.notes)

    @property
    def curve(self) -> dict[str, Floats]:
        """Its learning, as columns: env steps, seconds, the score, and half of that's 95% interval.

        After `learn(policy=)`, "rule" is that policy's score in the same episodes, and "lead_margin" is half
        of the interval of the paired difference.
        """
        columns = dict(zip(contents.CURVE_COLUMNS, self._arrays["curve"].T.copy(), strict=True))
        return columns | dict(
            zip(("rule", "lead_margin"), self._arrays.get("rule", np.zeros((0, 0))).T.copy(), strict=False)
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
        rival = " against a fixed opponent" if self._about.seats > 1 else ""
        axes.set(
            xlabel="env steps, simulated ones included",
            ylabel=("reward per step" if self._about.per_step else "return") + rival,
        )
        axes.set_title(literal(f"Learning {self._about.env[:40]}: means with 95% intervals"), fontsize=11)
        return saved(figure, path)

    def _meet(self, subject: Subject) -> bool:
        """Refuse other spaces, and warn of other rules. Returns whether it reads a compiled game as is."""
        bare_game = subject.env is subject.inner and subject.game_inside
        token = bare_game.identity if bare_game else weakref.ref(subject.env)
        if self._cache.get("met") != token:
            self._require_spaces(subject)
            changes = fit.differences(self._about.rules, fit.rules_of(subject))
            if changes and changes != self._cache.get("told"):
                message = f"this model learned with other rules, so it may play badly: {'; '.join(changes)}"
                warnings.warn(message, stacklevel=3)
            direct = subject.match is not None and subject.shows_raw_observations
            self._cache |= {"met": token, "told": changes, "direct": direct}
        return self._cache["direct"]

    def _require_spaces(self, subject: Subject) -> None:
        about, (observations, actions, _) = self._about, fit.spaces_of(subject)
        for name, own, here in (
            ("observations", about.observations, observations),
            ("actions", about.actions, actions),
        ):
            if difference := first_difference(own, here):
                raise InputError(
                    f"this model learned in {about.env}, whose {name} are {spell_space(own)}; "
                    f"those of {subject.name} are {spell_space(here)}: {difference}"
                )
        players = subject.game_inside.game.players if subject.game_inside else len(subject.agents)
        if isinstance(subject.inner, PositionHost):
            players = subject.inner._rules.players
        if about.seats not in (1, players):
            raise InputError(
                f"this model learned with {about.seats} players, and {subject.name} has {players}"
            )

    def _values_by_seat(self, observation: Any) -> Floats:
        """The mover's first."""
        networks = self._own_networks()
        self._write(observation, networks.features)
        forward(networks.values, networks.features)
        return networks.values.work[0, : self._about.seats].astype(float)

    def _own_networks(self) -> Networks:
        """With scratch space for this thread."""
        key = ("networks", threading.get_ident())
        if key not in self._cache:
            self._cache[key] = self._networks.for_another_thread()
        return self._cache[key]

    def _write(self, observation: Any, features: Observation) -> None:
        self._encoder.write(observation, features)
        if (at := _first_outside(features, self._usual)) < 0:
            return
        if not np.isfinite(features).all():
            raise InputError(f"a model needs finite observations, not {observation!r:.200}")
        least, most, here = np.append(self._arrays["seen"][:, at], features[at]) + self._encoder.origin[at]
        self._warn_once(
            "this observation is far outside what the model saw as it learned, so it may play badly",
            f": its number {at} is {here:g}, and was from {least:g} to {most:g}",
        )

    def _warn_once(self, message: str, detail: str = "") -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message + detail, stacklevel=5)

    def _rows(self, observation: Any) -> tuple[list[Any], bool]:
        observation = self._encoder.unwrapped(observation)
        try:
            count = self._encoder.rows_in(observation)
        except (TypeError, LookupError):
            count = None  # To encode it will say what is wrong.
        rows = [observation] if count is None else [row_of(observation, row) for row in range(count)]
        return rows, count is not None

    @functools.cached_property
    def _digest(self) -> str:
        weights = {name: array for name, array in self._arrays.items() if name != "curve"}
        return checksum(weights, json.dumps(self._about.plain()))[:12]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _cache={})
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._arrays, self._about.plain())

    def __repr__(self) -> str:
        return f"Model({self._about.env!r}, {self._digest})"
