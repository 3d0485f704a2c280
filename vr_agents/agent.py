"""What all agents share: a seed, and the calls that `evaluate` makes."""

import copy
import os
from abc import ABC, abstractmethod
from typing import Any, Self

from vr_agents.hosts.sb3_policy import LivePolicy
from vr_agents.hosts.vector_env import VectorRows
from vr_envs.cloning.stepping import rounds
from vr_envs.support.checks import NoLegalActionError, check_seed, require_extra
from vr_envs.support.seeds import derive_seed, seed_or_entropy

_SEED_STRIDE = 0x9E3779B97F4A7C15


class Agent(ABC):
    """A small, picklable policy that is tied to no env."""

    made_with: tuple[tuple[Any, ...], dict[str, Any]]
    _unseeded_in: int | None = None  # The process that drew its stream, unless a seed fixes that.

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        agent = super().__new__(cls)
        agent.made_with = (positional, named)  # A tuner makes it again from these, with other constants.
        return agent

    def __init__(self, seed: int | None) -> None:
        self.seed = check_seed(seed)
        self._start_stream()
        # Whatever is costly to prepare and safe to lose. Copies and pickles start without it.
        self._cache: dict[Any, Any] = {}

    @abstractmethod
    def act(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> Any:
        """A legal action for whoever is to move.

        `observation` and `info` are the env's latest. They are needed only for a Gymnasium env that
        shows its action mask nowhere else, and for a parallel env, where this gives every agent's action.
        """

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:  # noqa: B027
        """Check that this agent can play `env` and load its code, so that neither is timed later."""

    def as_policy(self, env: Any) -> LivePolicy:
        """An object with Stable-Baselines3's `predict` that plays in this live env or `VecEnv`."""
        return LivePolicy(self, env)

    def as_bot(self, game: Any, player: int | None = None) -> Any:
        """A copy as a `pyspiel.Bot` for this game, or game's name. A simultaneous game needs its `player`."""
        require_extra("openspiel", "pyspiel")
        from vr_agents.hosts.openspiel_bot import AgentBot

        twin = copy.deepcopy(self)
        twin.reseed(self._next_seed())
        twin._unseeded_in = self._unseeded_in
        return AgentBot(twin, game, player)

    def reseed(self, episode: int) -> None:
        """Start an episode, with choices that depend only on `episode` and the agent's own seed."""
        self._stream = derive_seed("agent", -1 if self.seed is None else self.seed, episode)
        self._unseeded_in = None

    def draw_seed(self, signed: bool = False) -> int:
        """The next seed of this agent's stream, from 0 to 2**63, for the chance of one decision.

        The agent's own seed and `reseed` fix the stream, so an agent that uses no other repeats exactly.
        A `signed` one has all 64 bits.
        """
        return self._next_seed() if signed else self._next_seed() % 2**63

    def _start_stream(self) -> None:
        self._stream = derive_seed("agent", seed_or_entropy(self.seed))
        self._unseeded_in = os.getpid() if self.seed is None else None

    def _own_stream(self) -> int:
        if self._unseeded_in is not None and self._unseeded_in != os.getpid():
            self._start_stream()  # Forks and workers would otherwise all make the same choices.
        return self._stream

    def _act_for_all(self, env: Any, observations: Any, infos: Any) -> dict[Any, Any]:
        """Act in a parallel env. Each agent chooses without knowing the others' choices."""
        agents = getattr(env, "agents", None) or [None]
        if rounds.takes_turns(env):  # It ignores the others' actions, but vector envs need one for each.
            action = self.act(turns := rounds.seat_of(env, agents[0], observations, infos))
            waiting = {agent: rounds.placeholder(env.action_space(agent)) for agent in agents}
            return waiting | {turns.agent_selection: action}
        try:
            return {agent: self.act(rounds.seat_of(env, agent, observations, infos)) for agent in agents}
        except NoLegalActionError:
            rounds.refuse_hidden_turns(env)
            raise

    def _act_in_vector(self, envs: Any, observations: Any, infos: Any) -> Any:
        """Act in one of Gymnasium's vector envs. Each row has its own copy of the agent."""
        return self._rows_of(envs).act(observations, infos)

    def _rows_of(self, envs: Any) -> VectorRows:
        known = vars(self).get("_vector_rows")
        if known is None or known.envs() is not envs:
            known = self._vector_rows = VectorRows(self, envs, self._twin_for_a_row)
        return known

    def _twin_for_a_row(self) -> Self:
        return copy.deepcopy(self)

    def _next_seed(self) -> int:
        """A fresh signed 64-bit seed for one decision."""
        bits = (self._own_stream() + _SEED_STRIDE) % 2**64
        self._stream = bits
        bits = (bits ^ bits >> 32) * _SEED_STRIDE % 2**64
        return (bits ^ bits >> 29) - 2**63

    def __getstate__(self) -> dict[str, Any]:
        positional, named = self.made_with
        # A trained model is copied only as the policy that the agent took from it.
        holds_model = any(
            hasattr(value, "predict") and not isinstance(value, Agent)
            for value in (*positional, *named.values())
        )
        kept = {name: value for name, value in vars(self).items() if name != "_vector_rows"}
        return kept | {"_cache": {}} | ({"made_with": ((), {})} if holds_model else {})
