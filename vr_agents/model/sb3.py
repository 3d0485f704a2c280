"""Trained models, from Stable-Baselines3 or with its `predict`, as agents and as guides to search."""

import copy
import inspect
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from vr_agents.agent import Agent
from vr_envs.cloning.inspection import turns
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats, Mask
from vr_envs.spaces.actions import ActionIndex
from vr_envs.support.batches import stacked
from vr_envs.support.checks import InputError


def is_model(candidate: Any) -> bool:
    return callable(getattr(candidate, "predict", None)) and not isinstance(candidate, type)


def is_theirs(value: Any) -> bool:
    """Whether this class or function is Stable-Baselines3's own."""
    return getattr(value, "__module__", "").startswith(("stable_baselines3.", "sb3_contrib."))


def _wrappers_of(venv: Any) -> Iterator[Any]:
    while "venv" in getattr(venv, "__dict__", ()):
        yield venv
        venv = venv.venv


class Network:
    """Batched calls of one model, as it is at each call. A pickle has no env and no replay buffer."""

    _model: Any = None
    _transposed: Any = False  # The keys of the images that reach its normaliser channels first, or True.

    def __init__(self, model: Any) -> None:
        policy = getattr(model, "policy", model)
        self.from_sb3 = hasattr(policy, "obs_to_tensor")
        self.policy, self._model, self._normaliser = policy if self.from_sb3 else model, model, None
        if hasattr(policy, "lstm_actor"):
            raise InputError("a recurrent model is not supported: wrap it in an agent with act(env)")
        self._takes_masks = "action_masks" in inspect.signature(self._predictor.predict).parameters

    @property
    def _predictor(self) -> Any:
        """An algorithm's `predict` only calls its policy's, unless someone has replaced it."""
        return self.policy if self._model is None or is_theirs(self._model.predict) else self._model

    @property
    def has_own_predict(self) -> bool:
        return self._predictor is not self.policy

    @property
    def normaliser(self) -> Any:
        """Its `VecNormalize` of the moment, since `set_env` may have brought another."""
        if hasattr(self._model, "get_vec_normalize_env") and self._model.get_env() is not None:
            self._normaliser, self._transposed = self._model.get_vec_normalize_env(), False
            for wrapper in _wrappers_of(self._normaliser):
                if hasattr(wrapper, "transpose_image") and not wrapper.skip:
                    self._transposed = getattr(wrapper, "image_space_keys", True)
        return self._normaliser

    def __getstate__(self) -> dict[str, Any]:
        normaliser, model = copy.copy(self.normaliser), None  # Copying a VecNormalize leaves its envs behind.
        if normaliser is not None:  # Pickling it again expects to find these.
            vars(normaliser).update(class_attributes={}, returns=None)
        if self.has_own_predict:
            model = copy.copy(self._model)
            heavy = ("env", "_vec_normalize_env", "replay_buffer", "rollout_buffer", "_logger")
            vars(model).update(dict.fromkeys(vars(model).keys() & heavy))
        return vars(self) | {"_normaliser": normaliser, "_model": model}

    @property
    def values_states(self) -> bool:
        return any(hasattr(self.policy, name) for name in ("get_distribution", "q_net", "quantile_net"))

    @property
    def scores_actions(self) -> bool:
        """sb3-contrib's ARS has scores, but no values."""
        return self.values_states or (self.from_sb3 and hasattr(self.policy, "action_net"))

    def _batch(self, observations: Sequence[Any], space: Any) -> Any:
        """`space` is the env's, whose observations a model may have met in a simpler form."""
        if not self.from_sb3:
            return stacked(observations)
        wanted = self.policy.observation_space
        if isinstance(wanted, spaces.Box) and not isinstance(space, spaces.Box):
            part = space.spaces.get("observation") if isinstance(space, spaces.Dict) else None
            if part is not None and spaces.flatdim(space) != spaces.flatdim(wanted):
                observations, space = [one["observation"] for one in observations], part
            if not (isinstance(space, spaces.Box) or space.shape == wanted.shape):
                observations = [spaces.flatten(space, one) for one in observations]
        batch = stacked(observations)
        if isinstance(wanted, spaces.Box) and sorted(batch.shape[1:]) != sorted(wanted.shape):
            raise InputError(
                f"the model takes observations in {wanted}, but the env's have shape {batch.shape[1:]}"
            )
        if (normaliser := self.normaliser) is None:
            return batch
        if self._transposed is True:
            batch = np.moveaxis(batch, -1, 1)
        elif self._transposed:
            batch |= {key: np.moveaxis(batch[key], -1, 1) for key in self._transposed}
        return normaliser.normalize_obs(batch)

    def evaluate(
        self, observations: Sequence[Any], space: Any, masks: Mask, valued: bool
    ) -> tuple[Floats, Floats]:
        """Each row's probabilities of its legal actions, and its value if `valued`."""
        import torch

        self._require_width(masks.shape[1])
        self.policy.set_training_mode(False)
        with torch.no_grad():
            tensor, _ = self.policy.obs_to_tensor(self._batch(observations, space))
            if not self.values_states:
                features = self.policy.extract_features(tensor, self.policy.features_extractor)
                scores, values = self.policy.action_net(features).cpu().numpy().astype(float), np.zeros(0)
            elif not hasattr(self.policy, "get_distribution"):
                quantiles = getattr(self.policy, "quantile_net", None)
                scores = self.policy.q_net(tensor) if quantiles is None else quantiles(tensor).mean(dim=1)
                scores = scores.cpu().numpy().astype(float)
                values = np.where(masks, scores, -np.inf).max(axis=1)
                scores /= scores.std(axis=1, keepdims=True) + 1e-12
            else:
                scores = _joint_logits(self.policy.get_distribution(tensor))
                values = self.policy.predict_values(tensor).cpu().numpy().ravel() if valued else np.zeros(0)
        if self._normaliser is not None and self._normaliser.norm_reward:
            values = self._normaliser.unnormalize_reward(values)
        scores = np.where(masks, scores, -np.inf)
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True), values

    def _sizes(self) -> list[int]:
        """How many choices each part of its action has."""
        space = self.policy.action_space
        if isinstance(space, spaces.MultiBinary):
            return [2] * math.prod(space.shape)
        if isinstance(space, spaces.Box):
            raise InputError(f"the model has real actions in {space}, but the env's are discrete")
        return np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()

    def _require_width(self, actions: int) -> None:
        if (own := math.prod(self._sizes())) != actions:
            raise InputError(f"the model has {own:,} actions, but the env or the search lists {actions:,}")

    def choose(self, observations: Sequence[Any], space: Any, masks: Mask, actions: ActionIndex) -> list[int]:
        """What its `predict` plays. Where that is masked, its best legal action if it scores them."""
        if not self.from_sb3:
            return [actions.index(action) for action in self.predict(observations, space, masks)]
        self._require_width(masks.shape[1])
        sizes = self._sizes()  # Its actions count from 0, and a mask for several parts has another form.
        parts = np.reshape(
            self.predict(observations, space, masks if len(sizes) == 1 else None), (-1, len(sizes))
        )
        chosen = np.ravel_multi_index(tuple(parts.T.astype(np.int64)), sizes)
        masked = np.flatnonzero(masks[np.arange(len(chosen)), chosen] == 0)
        if len(masked) and self.scores_actions:
            again = [observations[row] for row in masked.tolist()]
            chosen[masked] = self.evaluate(again, space, masks[masked], False)[0].argmax(axis=1)
        return chosen.tolist()

    def predict(self, observations: Sequence[Any], space: Any, masks: Any = None) -> Any:
        given = {"action_masks": np.asarray(masks, bool)} if self._takes_masks and masks is not None else {}
        return self._predictor.predict(self._batch(observations, space), deterministic=True, **given)[0]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<{type(self.policy).__name__}>"


def _joint_logits(distribution: Any) -> Floats:
    """There is a column for each action, or for each combination of an action's parts."""
    parts = getattr(distribution, "distributions", None) or distribution.distribution
    joint = np.zeros((1, 1))
    columns = [part.logits.cpu().numpy() for part in (parts if isinstance(parts, list) else [parts])]
    if type(parts).__name__ == "Bernoulli":  # A `MultiBinary` action has a logit for each switch.
        columns = [np.column_stack([np.zeros_like(on), on]) for on in columns[0].T]
    for logits in columns:
        joint = (joint[:, :, None] + logits[:, None, :]).reshape(len(logits), -1)
    return joint


class ModelAgent(Agent):
    """Plays what a model's `predict` plays, or its most likely legal action if that one is masked."""

    def __init__(self, model: Any) -> None:
        super().__init__(0)
        self.network = Network(model)

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        if isinstance(env, ParallelEnv):
            return self._act_for_all(env, observation, info)
        view = EnvView(env)
        observation = turns.require_observation(view, observation, self._cache)
        space = turns.observation_space_of(view)
        # A baseline numbers the combinations of a small Dict, Tuple or whole Box.
        numbered = (
            self.network.from_sb3
            and isinstance(self.network.policy.action_space, spaces.Discrete)
            and not turns.has_discrete_actions(view)
        )
        if not (numbered or turns.has_listed_actions(view, self._cache)):
            mask = turns.mask_of(view, observation, info, self._cache)
            own = turns.action_space_of(view)
            masks = None if mask is None else [np.concatenate([np.ravel(part) for part in mask])]
            action = self.network.predict([observation], space, masks)[0]
            return np.asarray(action, own.dtype) if turns.has_discrete_actions(view) else action
        turn = turns.look(view, observation, info, self._cache)
        assert isinstance(turn.actions, ActionIndex)
        (index,) = self.network.choose([observation], space, turn.mask[None], turn.actions)
        if index < 0:
            raise InputError(f"the model chose an action outside {turn.actions.space}")
        if not turn.mask[index]:
            warnings.warn(
                f"{self} chose a masked action, and has no scores to find its best legal one by, so the last "
                "legal action is played: let its predict take action_masks=",
                stacklevel=2,
            )
            index = int(turn.mask.nonzero()[0][-1])
        return turn.actions.action(index)

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        self.act(env, observation, info)

    def __repr__(self) -> str:
        return repr(self.network)
