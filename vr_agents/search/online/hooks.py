"""The points at which the loop lets a search learn, and use what it has learned.

Each hook ends with the two parts of `Online`. numba drops the branches for a part that is None, so a plain
search compiles and runs none of this.
"""

from typing import Any

from vr_agents.search.online import mast_rave, rollout_policy, statistics, td_value
from vr_agents.search.online.rollout_policy import LearnedPolicy
from vr_agents.search.online.statistics import Statistics
from vr_agents.search.state import Search
from vr_agents.simulators import rollouts
from vr_agents.simulators.chance import FOR_MAST, STREAM
from vr_agents.simulators.protocol import NONE, Scenario, env, portable
from vr_envs.core.chance import mix
from vr_envs.jit import inlined

Policy = LearnedPolicy | None
Kept = Statistics | None
Online = tuple[Policy, Kept]


@portable
def begin_decision(simulator: Any, forget: bool, policy: Policy, kept: Kept) -> None:
    if kept is not None:
        statistics.begin_decision(kept, env.root_mover(simulator), forget)
    if policy is not None and not policy.state[0].borrowed:
        key, visible = env.show_root(simulator, policy.features)
        rollout_policy.begin_decision(policy, key, visible, forget)


@portable
def prepare(simulator: Any, search: Search, budget: int, count: int, policy: Policy, kept: Kept) -> int:
    """Spend up to `count` simulations before those that the root counts, and return how many.

    Once there are no more to come, the root is `prepared`.
    """
    if policy is not None and not policy.state[0].borrowed:
        return rollout_policy.fit(simulator, search, policy, budget, count)
    search.root.state[0].prepared = True
    return 0


@inlined
def begin_simulations(search: Search, policy: Policy, kept: Kept) -> None:
    if kept is not None:
        statistics.begin_simulations(kept, search.root.state[0], _has_learned(policy))


@inlined
def _has_learned(policy: Policy) -> bool:
    if policy is not None:
        return policy.state[0].source != rollout_policy.NO_SOURCE
    return False


@inlined
def select_at_root(search: Search, policy: Policy, kept: Kept) -> int:
    """An edge, or `NONE` to leave the choice to the root's rule."""
    if kept is not None:
        return statistics.select_at_root(kept, search)
    return NONE


@inlined
def select(search: Search, node: int, mover: int, tie_seed: int, policy: Policy, kept: Kept) -> int:
    """An edge of a node below the root, or `NONE` to leave the choice to UCB1."""
    if kept is not None:
        return statistics.select(kept, search, node, mover, tie_seed)
    return NONE


@portable
def begin_simulation(simulator: Any, chance: Scenario, policy: Policy, kept: Kept) -> None:
    if kept is not None:
        coins = chance[2] if simulator.config[0].crn == STREAM else chance[1]
        mast_rave.begin_simulation(kept.actions, mix(coins, FOR_MAST))
        td_value.begin_simulation(kept.value)


@portable
def before_step(simulator: Any, slot: int, action: int, policy: Policy, kept: Kept) -> None:
    """In the tree."""
    if kept is not None and kept.state[0].mast_is_on:
        env.look(simulator, slot)
        mask = simulator.mask if env.steps(simulator, slot) else simulator.root_mask
        mast_rave.choose(kept.actions, env.mover(simulator, slot), mask, action)


@portable
def after_step(simulator: Any, slot: int, search: Search, policy: Policy, kept: Kept) -> None:
    """In the tree or in a rollout."""
    if kept is not None and kept.state[0].td_is_on:
        seat, luck = kept.state[0].seat, search.coefficient[0].value
        gain = env.reward(simulator, slot, seat) + luck * env.luck(simulator, slot, seat)
        row = td_value.add_step(kept.value, gain, env.mover(simulator, slot), simulator.config[0].gamma)
        if row != NONE:
            env.show(simulator, slot, kept.value.rows[row])


@portable
def roll_out(simulator: Any, search: Search, batch: int, policy: Policy, kept: Kept) -> None:
    """One that is advised or learned from goes step by step."""
    if policy is not None or kept is not None:
        stepwise = _has_learned(policy)
        if kept is not None:
            stepwise = stepwise or kept.state[0].mast_is_on != 0 or kept.state[0].td_is_on != 0
        if stepwise:
            rollouts.roll_out_with(simulator, batch, search.tails, _advise, _watch, (search, policy, kept))
            return
    rollouts.roll_out(simulator, batch, search.tails)


@portable
def _advise(simulator: Any, slot: int, context: Any) -> int:
    return _rollout_action(simulator, slot, context[1], context[2])


@portable
def _rollout_action(simulator: Any, slot: int, policy: Policy, kept: Kept) -> int:
    if kept is not None and kept.state[0].mast_is_on:
        env.look(simulator, slot)
        return mast_rave.choose(kept.actions, env.mover(simulator, slot), simulator.mask, NONE)
    if policy is not None and _has_learned(policy):
        env.look(simulator, slot)
        return rollout_policy.advise_in(simulator, slot, policy)
    return NONE


@portable
def _watch(simulator: Any, slot: int, context: Any) -> None:
    after_step(simulator, slot, *context)


@portable
def after_backup(
    simulator: Any, search: Search, slot: int, chance: Scenario, policy: Policy, kept: Kept
) -> None:
    """Before the root's actions are ranked. With `kept` there is one slot."""
    if kept is not None:
        statistics.after_backup(kept, search, simulator.config[0], env.drew(simulator, slot, chance))


@inlined
def best_action(search: Search, ranked_first: int, policy: Policy, kept: Kept) -> int:
    if kept is not None:
        return statistics.best_action(kept, search, ranked_first)
    return ranked_first
