"""Trained models, from Stable-Baselines3 or with its `predict`, as agents and as guides to search."""

import copy
import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from vr_agents.agent import Agent
from vr_envs.cloning import viewing
from vr_envs.cloning.actions import ActionIndex
from vr_envs.cloning.subject import Subject
from vr_envs.core.checks import InputError
from vr_envs.core.frame import Floats, Mask


def is_model(candidate: Any) -> bool:
    return callable(getattr(candidate, "predict", None)) and not isinstance(candidate, type)


def stack(observations: Sequence[Any]) -> Any:
    if isinstance(observations[0], Mapping):
        return {key: stack([one[key] for one in observations]) for key in observations[0]}
    return np.array(observations)


class Network:
    """Batched calls of one model. It keeps the policy and its normaliser, not the env or replay buffer."""

    def __init__(self, model: Any) -> None:
        policy = getattr(model, "policy", model)
        self.from_sb3 = hasattr(policy, "obs_to_tensor")
        self.policy = policy if self.from_sb3 else model
        normaliser = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
        self._normaliser = copy.copy(normaliser)  # Copying a VecNormalize leaves its envs behind.
        if self._normaliser is not None:  # Pickling it again expects to find these.
            vars(self._normaliser).update(class_attributes={}, returns=None)
        if hasattr(policy, "lstm_actor"):
            raise InputError("a recurrent model is not supported: wrap it in an agent with act(env)")
        self._takes_masks = "action_masks" in inspect.signature(self.policy.predict).parameters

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
            return stack(observations)
        wanted = self.policy.observation_space
        if (
            isinstance(wanted, spaces.Box)
            and isinstance(space, spaces.Dict)
            and "observation" in space.spaces
        ):
            observations = [one["observation"] for one in observations]
        elif isinstance(wanted, spaces.Box) and not isinstance(space, spaces.Box):
            observations = [spaces.flatten(space, one) for one in observations]
        batch = stack(observations)
        if isinstance(wanted, spaces.Box) and sorted(batch.shape[1:]) != sorted(wanted.shape):
            raise InputError(
                f"the model takes observations in {wanted}, but the env's have shape {batch.shape[1:]}"
            )
        return batch if self._normaliser is None else self._normaliser.normalize_obs(batch)

    def evaluate(
        self, observations: Sequence[Any], space: Any, masks: Mask, valued: bool
    ) -> tuple[Floats, Floats]:
        """Each row's probabilities of its legal actions, and its value if `valued`."""
        import torch

        self.policy.set_training_mode(False)
        with torch.no_grad():
            tensor, _ = self.policy.obs_to_tensor(self._batch(observations, space))
            if not self.values_states:
                features = self.policy.extract_features(tensor, self.policy.features_extractor)
                scores, values = self.policy.action_net(features).cpu().numpy().astype(float), np.zeros(0)
                _check_width(scores, masks)
            elif not hasattr(self.policy, "get_distribution"):
                quantiles = getattr(self.policy, "quantile_net", None)
                scores = self.policy.q_net(tensor) if quantiles is None else quantiles(tensor).mean(dim=1)
                scores = scores.cpu().numpy().astype(float)
                _check_width(scores, masks)
                values = np.where(masks, scores, -np.inf).max(axis=1)
                scores /= scores.std(axis=1, keepdims=True) + 1e-12
            else:
                scores = _joint_logits(self.policy.get_distribution(tensor))
                _check_width(scores, masks)
                values = self.policy.predict_values(tensor).cpu().numpy().ravel() if valued else np.zeros(0)
        if self._normaliser is not None and self._normaliser.norm_reward:
            values = self._normaliser.unnormalize_reward(values)
        scores = np.where(masks, scores, -np.inf)
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True), values

    def choose(self, observations: Sequence[Any], space: Any, masks: Mask, actions: ActionIndex) -> list[int]:
        """Each row's favourite action. If the model scores actions it is legal, however it was trained."""
        if self.scores_actions:
            return self.evaluate(observations, space, masks, False)[0].argmax(axis=1).tolist()
        given = {"action_masks": masks.astype(bool)} if self._takes_masks else {}
        return [actions.index(action) for action in self.predict(observations, space, **given)]

    def predict(self, observations: Sequence[Any], space: Any, **given: Any) -> Any:
        return self.policy.predict(self._batch(observations, space), deterministic=True, **given)[0]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<{type(self.policy).__name__}>"


def _check_width(scores: Floats, masks: Mask) -> None:
    if scores.shape[1] != masks.shape[1]:
        raise InputError(f"the model has {scores.shape[1]} actions, but the env has {masks.shape[1]}")


def _joint_logits(distribution: Any) -> Floats:
    """One column an action; for `MultiDiscrete` and `MultiBinary`, one a combination."""
    parts = getattr(distribution, "distributions", None) or distribution.distribution
    joint = np.zeros((1, 1))
    columns = [part.logits.cpu().numpy() for part in (parts if isinstance(parts, list) else [parts])]
    if type(parts).__name__ == "Bernoulli":  # One logit for each switch of a `MultiBinary` action.
        columns = [np.column_stack([np.zeros_like(on), on]) for on in columns[0].T]
    for logits in columns:
        joint = (joint[:, :, None] + logits[:, None, :]).reshape(len(logits), -1)
    return joint


class ModelAgent(Agent):
    """Plays a model's most likely legal action."""

    def __init__(self, model: Any) -> None:
        super().__init__(0)
        self.network = Network(model)

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        subject = Subject(env)
        if observation is None:
            observation = viewing.current_observation(subject, self._cache)
        if observation is None:
            raise InputError("this env does not show its current observation: pass act(env, observation)")
        space = viewing.observation_space_of(subject)
        if not viewing.has_discrete_actions(subject):
            return self.network.predict([observation], space)[0]
        view = viewing.look(subject, observation, info, self._cache)
        (index,) = self.network.choose([observation], space, view.mask[None], view.actions)
        if index < 0:
            raise InputError(f"the model chose an action outside {view.actions.space}")
        if not view.mask[index]:
            warnings.warn(
                f"{self} chose a masked action, and has no scores to find its best legal one by, so the last "
                "legal action is played: let its predict take action_masks=",
                stacklevel=2,
            )
            index = int(view.mask.nonzero()[0][-1])
        return view.actions.action(index)

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        self.act(env, observation, info)

    def __repr__(self) -> str:
        return repr(self.network)
