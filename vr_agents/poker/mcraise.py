"""The `McRaise` agent."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vr_agents.agent import Agent
from vr_agents.poker.decision import ACTION_NETWORK, DECISION, NO_NETWORK, VALUE_NETWORK, Player, decide
from vr_agents.poker.networks import initial_weights
from vr_agents.poker.opponent_model import DEFAULT_MODEL
from vr_agents.poker.sampling import new_samples
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import GAME_OVER, Floats, Record
from vr_envs.omaha import OmahaHiLo
from vr_envs.omaha.betting import ACTIONS, CALL
from vr_envs.support.checks import InputError, check_array, check_choice, check_int

_KINDS = {None: NO_NETWORK, "value": VALUE_NETWORK, "action": ACTION_NETWORK}
_DEFAULTS = {
    None: np.array(DEFAULT_MODEL),
    "value": np.concatenate([DEFAULT_MODEL, initial_weights(1)]),
    "action": np.concatenate([DEFAULT_MODEL, initial_weights(len(ACTIONS))]),
}
_MOST_SAMPLES = 1_000_000
_LARGEST_PARAMETER = 1e12


class McRaise(Agent):
    """Plays Omaha Hi-Lo from its expected share of the pot, given what the betting says of rivals' cards.

    Args:
        network: None for a one-ply search that assumes everyone then checks; "value" to search with a
            12-10-1 network's values instead; "action" to draw actions from a 12-10-3 network.
        parameters: the opponent model's six, then the network's 141 or 163 weights. By default the networks
            are untrained.
        samples: deals of the unseen cards for each estimate.
        seed: with the cards and betting that it sees, this fixes all its draws. Two players with one seed
            therefore make the same sampling errors, which cancel in an antithetic pair.
    """

    def __init__(
        self,
        network: str | None = None,
        *,
        parameters: ArrayLike | None = None,
        samples: int = 100,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self._network = check_choice("network", network, _KINDS)
        self._samples = check_int("samples", samples, 1, _MOST_SAMPLES)
        self.parameters = _DEFAULTS[self._network] if parameters is None else parameters
        if seed is not None:
            self.reseed(0)

    @property
    def network(self) -> str | None:
        return self._network

    @property
    def samples(self) -> int:
        return self._samples

    @property
    def parameters(self) -> Floats:
        """A copy of the flat vector. Assign a whole vector to change it."""
        return self._parameters.copy()

    @parameters.setter
    def parameters(self, given: ArrayLike) -> None:
        vector, size = check_array("parameters", given), len(_DEFAULTS[self._network])
        if vector.shape != (size,):
            wanted = f"{size} numbers with network={self._network!r}"
            raise InputError(f"parameters must be a flat list of {wanted}, not of shape {vector.shape}")
        if np.abs(vector).max() > _LARGEST_PARAMETER:
            raise InputError(f"parameters must lie within ±{_LARGEST_PARAMETER:g}")
        self._parameters = vector

    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> int:
        decision = self._decide(env)
        return CALL if decision is None else int(decision["action"])

    def expected_share(self, env: Any) -> float:
        """The part of the pot that the mover can expect if everyone checks to the showdown."""
        decision = self._decide(env)
        return 1.0 if decision is None else float(decision["share"])

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        self._decide(env)

    def reseed(self, episode: int) -> None:
        """The cards already differ from one episode to the next."""
        super().reseed(0)

    def _as_player(self) -> Player:
        return _KINDS[self._network], self._samples, self._own_stream(), self._parameters

    def _decide(self, env: Any) -> Record | None:
        """It gives None if all the others folded before the first turn, which leaves one forced step."""
        match = EnvView(env).match
        if match is None or not isinstance(match.game, OmahaHiLo):
            found = type(env).__name__ if match is None else type(match.game).__name__
            raise InputError(
                f"McRaise plays only VR/OmahaHiLo-v0, under no wrapper that may change its steps, not {found}"
            )
        match.require_running()
        state, players = match.state, match.game.players
        if state["player"] == GAME_OVER:
            return None
        if players not in self._cache:
            self._cache[players] = new_samples(self._samples, players)
        decision = np.zeros(1, DECISION)[0]
        decide(state, self._as_player(), self._cache[players], decision)
        return decision

    def __repr__(self) -> str:
        own = not np.array_equal(self._parameters, _DEFAULTS[self._network])
        parameters = f", parameters={self._parameters.tolist()}" if own else ""
        return f"McRaise({self._network!r}{parameters}, samples={self._samples}, seed={self.seed})"


def as_player(agent: McRaise) -> Player:
    return agent._as_player()
