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
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_agents.hosts.sb3_policy import row_of
from vr_agents.model import contents, fit, shipped
from vr_agents.model.encoding import Encoder, action_space_of, spell_space
from vr_agents.model.network import Perceptron, best_action, forward, pack
from vr_agents.runs.tensors import Arrays, checksum, read_tensors, write_tensors
from vr_envs.cloning.stepping import viewing
from vr_envs.cloning.stepping.actions import ActionIndex, reported_mask
from vr_envs.cloning.stepping.positions import PositionHost
from vr_envs.cloning.stepping.subject import Subject
from vr_envs.cloning.stepping.walking import require_some
from vr_envs.core.frame import Floats, Observation
from vr_envs.support.checks import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL_FILE = "model.safetensors"


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's path, not {path!r}")
    return Path(path)


class Model(Agent):
    """Each action's advantage and the state's value, from the mover's observation. It never changes.

    Get one from `learn`, `Model.load` or `Model.pretrained`. It is an agent; `UCT(model=)` searches on it.
    """

    def __init__(self, arrays: Arrays, about: Mapping[str, Any]) -> None:
        super().__init__(0)
        self.made_with = ((), {})
        self._about, self._arrays = contents.check_contents(arrays, about), arrays
        self._encoder = Encoder(self._about.observations)
        self._encoder.origin = arrays["origin"].astype(float)
        self._actions = ActionIndex(action_space_of(self._about.actions))
        self._networks = tuple(pack(contents.layers_in(arrays, name)) for name in contents.NETWORKS)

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
            OverflowError,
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
            _as_path(path), contents.FORMAT, contents.FORMAT_VERSION, self._arrays, vars(self._about)
        )

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        """The legal action with the highest advantage."""
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        subject = Subject(env)
        if self._meet(subject) and (match := subject.match):
            match.require_running()
            return best_action(self._own_networks()[0], match.observe(match.mover), match.mask)
        if subject.position is not None:
            position = subject.inner._running()
            position.writer(seen := np.empty(self._encoder.size, np.float32))(position)
            return best_action(
                self._own_networks()[0], self._features(seen), position.mask(self._actions.count)
            )
        view = viewing.look(subject, observation, info, self._cache)
        features = self._features(viewing.require_observation(subject, observation, self._cache))
        return view.actions.action(best_action(self._own_networks()[0], features, view.mask))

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
        rows, batched = self._rows(observation)
        if not rows:
            return np.zeros((0, *self._actions.space.shape), self._actions.space.dtype), state
        masks = reported_mask(observation, None) if action_masks is None else action_masks
        masks = np.ones((len(rows), self._actions.count)) if masks is None else np.asarray(masks)
        if masks.size % len(rows):
            raise InputError(f"action_masks must have a row for each of the {len(rows)} observations")
        network, actions = self._own_networks()[0], []
        for features, mask in zip(rows, masks.reshape(len(rows), -1), strict=True):
            legal = require_some(self._actions.flatten_mask(mask))
            actions.append(self._actions.action(best_action(network, features, legal)))
        return np.array(actions if batched else actions[0]), state

    def value(self, observation: Any) -> Any:
        """The return that the mover can expect from here on, for one observation or a batch."""
        rows, batched = self._rows(observation)
        values = [float(self._values_by_seat(features)[0]) for features in rows]
        return np.array(values) if batched else values[0]

    @property
    def curve(self) -> dict[str, Floats]:
        """Its learning, as columns: env steps, seconds, the score, and half of that's 95% interval."""
        return dict(zip(contents.CURVE_COLUMNS, self._arrays["curve"].T.copy(), strict=True))

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the learning curve, and save the figure if `path` is given."""
        from vr_agents.display.figures import literal, new_figure, saved

        figure, (axes,) = new_figure()
        steps, _, scores, margins = self.curve.values()
        axes.plot(steps, scores, marker="o", markersize=3)
        axes.fill_between(steps, scores - margins, scores + margins, alpha=0.2, linewidth=0)
        rival = " against a fixed opponent" if self._about.seats > 1 else ""
        axes.set(xlabel="env steps, simulated ones included", ylabel=f"return{rival}")
        axes.set_title(literal(f"Learning {self._about.env[:60]}: means with 95% intervals"), fontsize=11)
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
            if json.dumps(own) != json.dumps(here):
                raise InputError(
                    f"this model learned in {about.env}, whose {name} are {spell_space(own)}; "
                    f"those of {subject.name} are {spell_space(here)}"
                )
        players = subject.game_inside.game.players if subject.game_inside else len(subject.agents)
        if isinstance(subject.inner, PositionHost):
            players = subject.inner._rules.players
        if about.seats not in (1, players):
            raise InputError(
                f"this model learned with {about.seats} players, and {subject.name} has {players}"
            )

    def _values_by_seat(self, features: Observation) -> Floats:
        """The mover's first."""
        forward(network := self._own_networks()[1], features)
        return network.work[0, : self._about.seats].astype(float)

    def _own_networks(self) -> tuple[Perceptron, ...]:
        """With scratch space for this thread."""
        key = ("networks", threading.get_ident())
        if key not in self._cache:
            self._cache[key] = self._fresh_networks()
        return self._cache[key]

    def _fresh_networks(self) -> tuple[Perceptron, ...]:
        return tuple(network.for_another_thread() for network in self._networks)

    def _features(self, observation: Any) -> Observation:
        self._write(observation, features := np.empty(self._encoder.size, np.float32))
        return features

    def _write(self, observation: Any, features: Observation) -> None:
        self._encoder.write(self._unwrapped(observation), features)

    def _unwrapped(self, observation: Any) -> Any:
        """Our PettingZoo envs give it beside its mask."""
        keyed = isinstance(observation, dict) and "parts" not in self._about.observations
        return observation.get("observation", observation) if keyed else observation

    def _rows(self, observation: Any) -> tuple[list[Observation], bool]:
        observation = self._unwrapped(observation)
        try:
            count = self._encoder.rows_in(observation)
        except (TypeError, LookupError):
            count = None  # To encode it will say what is wrong.
        rows = [observation] if count is None else [row_of(observation, row) for row in range(count)]
        return list(map(self._features, rows)), count is not None

    @functools.cached_property
    def _digest(self) -> str:
        weights = {name: array for name, array in self._arrays.items() if name != "curve"}
        return checksum(weights, json.dumps(vars(self._about)))[:12]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _cache={})
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._arrays, vars(self._about))

    def __repr__(self) -> str:
        return f"Model({self._about.env!r}, {self._digest})"
