"""Simultaneous moves. In the AEC form players choose in turn, and the env holds their choices."""

import weakref
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper, turn_based_aec_to_parallel_wrapper

from vr_envs.spaces.actions import ActionParts, index_actions, reported_mask
from vr_envs.support.checks import InputError, NotRunningError

can_rewind = weakref.WeakKeyDictionary[type, bool]()
"""By an env's class: whether a later choice replaces a pending one, without trace."""


def is_simultaneous(env: Any) -> bool:
    """`env` is an innermost layer."""
    declared = getattr(env, "metadata", {}).get("is_parallelizable")
    return bool(declared) and len(getattr(env, "possible_agents", ())) > 1


def rewind(env: Any) -> None:
    """Give the turn back to the round's first player."""
    env.agent_selection = vars(env)["_agent_selector"].reset()


def is_under_way(env: Any) -> bool:
    """Whether someone has chosen in this round, and the mover has yet to."""
    order = getattr(vars(env).get("_agent_selector"), "agent_order", ())
    mover = getattr(env, "agent_selection", None)
    live = mover in order[1:] and not (env.terminations.get(mover, True) or env.truncations[mover])
    return live and not any(env.terminations.values()) and not any(env.truncations.values())


def choose_at_random(env: Any, rng: np.random.Generator) -> None:
    agent = env.agent_selection
    actions = index_actions(env.action_space(agent))
    env.step(actions.action(actions.draw(rng, reported_mask(env.observe(agent), env.infos.get(agent)))))


def redeal(env: Any, rng: np.random.Generator) -> None:
    """Draw the pending choices again."""
    if is_under_way(env):
        mover = env.agent_selection
        rewind(env)
        while env.agent_selection != mover:
            choose_at_random(env, rng)


def as_aec(env: Any) -> Any:
    """The AEC form of a parallel env that is yet to be reset. Any other env is returned as it is."""
    if not isinstance(env, ParallelEnv):
        return env
    converted = type(env).__name__ == "aec_to_parallel_wrapper" or takes_turns(env)
    return vars(env)["aec_env"] if converted else parallel_to_aec_wrapper(env)


def takes_turns(env: Any) -> bool:
    """Whether this parallel env is an AEC env whose `step` uses the mover's action alone."""
    return isinstance(env, turn_based_aec_to_parallel_wrapper)


def placeholder(space: Any) -> Any:
    """Some member of an action space."""
    parts = ActionParts(space, masked=False)
    return parts.action(parts.rest(np.ones(1, np.int8)))


def refuse_hidden_turns(env: Any) -> None:
    """Under other wrappers, the mover's actions and observations may not be the AEC env's."""
    while (env := vars(env).get("env", vars(env).get("aec_env"))) is not None:
        if takes_turns(env):
            raise InputError(
                "a waiting player has no legal action under turn_based_aec_to_parallel: make that the "
                "outermost wrapper, or pass the AEC env"
            )


def around(env: Any, observations: Any = None, infos: Any = None) -> Any:
    """A parallel env's AEC form, from where it stands. To step that would step the env."""
    agents = getattr(env, "agents", [])
    begun = _Begun(
        env,
        agents,
        observations or dict.fromkeys(agents),
        {one: (infos or {}).get(one, {}) for one in agents},
    )
    turns = parallel_to_aec_wrapper(begun)
    if agents:
        turns.reset()
    turns.env = env
    return turns


def seat_of(env: Any, agent: Any, observations: Any, infos: Any) -> Any:
    """`around`, with `agent` to move first. Where players take turns, only the mover has a seat."""
    if agent not in getattr(env, "agents", ()):
        raise NotRunningError("the env has not been reset, or its episode is over: call env.reset() first")
    if takes_turns(env):
        return env.aec_env
    if observations is None and type(env).__name__ == "aec_to_parallel_wrapper":
        observations, infos = {one: env.aec_env.observe(one) for one in env.agents}, env.aec_env.infos
    if not isinstance(observations, dict) or not observations.keys() >= set(env.agents):
        raise InputError(
            "a parallel env needs every agent's latest observation: pass act(env, observations, infos)"
        )
    turns = around(env, observations, infos)
    turns._agent_selector.reinit([agent, *(other for other in env.agents if other != agent)])
    rewind(turns)
    return turns


class _Begun:
    """Stands in for a parallel env, so that PettingZoo's converter can start in mid-episode."""

    render_mode = None

    def __init__(self, env: Any, agents: Any, observations: Any, infos: Any) -> None:
        self.metadata = getattr(env, "metadata", {})
        self.possible_agents = env.possible_agents
        self.agents = agents
        self.reset = lambda **given: (observations, infos)
