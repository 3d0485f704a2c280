"""All of a `Model` that the rest of the library uses: its weights, its codecs and its greedy choice."""

import copy
import functools
import json
import threading
import warnings
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from vr_agents.model import contents, fit
from vr_agents.model.encoding import Encoder, first_difference, spell_space
from vr_agents.model.greedy import Networks, choose_freely, make_legal_in_python
from vr_agents.model.network import first_outside, forward
from vr_agents.runs.tensors import Arrays, checksum
from vr_envs.cloning.stepping.constraints import Constraint
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import Floats, Mask, Observation
from vr_envs.spaces.actions import Actions, convert_mask
from vr_envs.support.checks import InputError

_FAR_OUTSIDE = 2.0  # It multiplies the range that a number had in learning.
_LARGEST = float(np.finfo(np.float32).max)


class ModelCore:
    """
    Attributes:
        most_listed: the most combinations of an action's parts that it numbers as whole actions.
        cache: whatever is costly to prepare and safe to lose.
    """

    def __init__(self, arrays: Arrays, stored: Mapping[str, Any]) -> None:
        self.arrays, self.metadata = arrays, (own := contents.check_contents(arrays, stored))
        self.encoder = Encoder(own.observations, arrays["origin"], own.doubling, own.clock)
        self.actions: Any = own.action_index()
        self.most_listed = self.actions.count if own.listed else 0
        self.networks = contents.networks_in(arrays, own, self.encoder, own.parts())
        least, most = arrays.get("seen", np.full((2, self.encoder.numbers), [[-np.inf], [np.inf]]))
        reach = _FAR_OUTSIDE * np.where(most > least, most - least, np.maximum(abs(most), 1))
        self._usual = np.clip([least - reach, most + reach], -_LARGEST, _LARGEST).astype(np.float32)
        self._warned, self.cache = set[str](), dict[Any, Any]()

    def twin(self) -> "ModelCore":
        """It shares all but the cache."""
        (twin := copy.copy(self)).cache = {}
        return twin

    @functools.cached_property
    def digest(self) -> str:
        weights = {name: array for name, array in self.arrays.items() if name != "curve"}
        return checksum(weights, json.dumps(self.metadata.plain()))[:12]

    @property
    def hidden(self) -> tuple[int, ...]:
        """The widths of the hidden layers."""
        return tuple(len(layer[1]) for layer in contents.layers_in(self.arrays, "value")[:-1])

    def meet(self, view: EnvView) -> bool:
        """Refuse other spaces, and warn of other rules. Returns whether it can read the env's engine."""
        bare_game = view.env is view.inner and view.game_inside
        token = bare_game.identity if bare_game else weakref.ref(view.env)
        if self.cache.get("met") != token:
            self._require_spaces(view)
            changes = fit.differences(self.metadata.rules, fit.rules_of(view))
            if changes and changes != self.cache.get("told"):
                message = f"this model learned with other rules, so it may play badly: {'; '.join(changes)}"
                warnings.warn(message, stacklevel=3)
            self.cache |= {"met": token, "told": changes, "direct": view.can_glance}
        return self.cache["direct"]

    def _require_spaces(self, view: EnvView) -> None:
        learned, (observations, actions, _) = self.metadata, fit.spaces_of(view)
        for name, own, here in (
            ("observations", learned.observations, observations),
            ("actions", learned.actions, actions),
        ):
            if difference := first_difference(own, here):
                raise InputError(
                    f"this model learned in {learned.env}, whose {name} are {spell_space(own)}; "
                    f"those of {view.name} are {spell_space(here)}: {difference}"
                )
        if learned.seats not in (1, view.players):
            raise InputError(
                f"this model learned with {learned.seats} players, and {view.name} has {view.players}"
            )

    def choose(
        self, observation: Any, mask: Mask, actions: Actions, is_legal: Constraint | None = None
    ) -> Any:
        """The action with the best advantage. It and the mask use `actions`, which may not be its own."""
        networks, own, alike = self.own_networks(), self.actions, type(actions) is type(self.actions)
        self.write(observation, networks.features)
        if not alike:
            mask, is_legal = convert_mask(mask, actions, own, is_legal)
        choose_freely(networks, mask)

        def chosen() -> Any:
            return int(networks.numbers[0]) if self.metadata.listed else networks.numbers.copy()

        def allows(_: int) -> int:
            return is_legal is None or is_legal(own.action(chosen()))

        if is_legal is not None and not (alike and self.metadata.listed):
            make_legal_in_python(networks, mask, id(allows))
        return chosen() if alike else actions.index(own.action(chosen()))

    def values_by_seat(self, observation: Any) -> Floats:
        """The mover's value comes first."""
        networks = self.own_networks()
        self.write(observation, networks.features)
        forward(networks.values, networks.features)
        return networks.values.work[0, : self.metadata.seats].astype(float)

    def own_networks(self) -> Networks:
        """They have scratch space for this thread."""
        key = ("networks", threading.get_ident())
        if key not in self.cache:
            self.cache[key] = self.networks.for_another_thread()
        return self.cache[key]

    def write(self, observation: Any, features: Observation) -> None:
        self.encoder.write(observation, features)
        if (at := first_outside(features, self._usual)) < 0:
            return
        if not np.isfinite(features).all():
            raise InputError(f"a model needs finite observations, not {observation!r:.200}")
        least, most, here = np.append(self.arrays["seen"][:, at], features[at]) + self.encoder.origin[at]
        self.warn_once(
            "this observation is far outside what the model saw as it learned, so it may play badly",
            f": its number {at} is {here:g}, and was from {least:g} to {most:g}",
        )

    def warn_once(self, message: str, detail: str = "") -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message + detail, stacklevel=5)
