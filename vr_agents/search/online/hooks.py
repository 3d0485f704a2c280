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
from vr_agents.simulators.protocol import AT_ROOT, NONE, Handle, Scenario, env, portable, root_mover
from vr_envs.core.chance import mix
from vr_envs.jit import inlined

Policy = LearnedPolicy | None
Stats = Statistics | None
Online = tuple[Policy, Stats]


@portable
def begin_decision(simulator: Handle, forget: bool, policy: Policy, stats: Stats) -> None:
    if stats is not None:
        statistics.begin_decision(stats, root_mover(simulator), forget)
    if policy is not None and not policy.state[0].borrowed:
        visible = env.show(simulator, AT_ROOT, policy.features)
        rollout_policy.begin_decision(policy, env.key(simulator, AT_ROOT), visible, forget)


@portable
def prepare(simulator: Handle, search: Search, budget: int, count: int, policy: Policy, stats: Stats) -> int:
    """Spend up to `count` simulations before those that the root counts, and return how many.

    Once there are no more to come, the root is `prepared`.
    """
    if policy is not None and not policy.state[0].borrowed:
        return rollout_policy.fit(simulator, search, policy, budget, count)
    search.root.state[0].prepared = True
    return 0


@inlined
def begin_simulations(search: Search, policy: Policy, stats: Stats) -> None:
    if stats is not None:
        statistics.begin_simulations(stats, search.root.state[0], _has_learned(policy))


@inlined
def _has_learned(policy: Policy) -> bool:
    if policy is not None:
        return policy.state[0].source != rollout_policy.NO_SOURCE
    return False


@inlined
def select_at_root(search: Search, policy: Policy, stats: Stats) -> int:
    """An edge, or `NONE` to leave the choice to the root's rule."""
    if stats is not None:
        return statistics.select_at_root(stats, search)
    return NONE


@inlined
def select(search: Search, node: int, mover: int, tie_seed: int, policy: Policy, stats: Stats) -> int:
    """An edge of a node below the root, or `NONE` to leave the choice to UCB1."""
    if stats is not None:
        return statistics.select(stats, search, node, mover, tie_seed)
    return NONE


@portable
def begin_simulation(simulator: Handle, chance: Scenario, policy: Policy, stats: Stats) -> None:
    if stats is not None:
        coins = chance[2] if simulator.config[0].crn == STREAM else chance[1]
        mast_rave.begin_simulation(stats.actions, mix(coins, FOR_MAST))
        td_value.begin_simulation(stats.value)


@portable
def before_step(simulator: Handle, slot: int, action: int, policy: Policy, stats: Stats) -> None:
    """It is called before each step in the tree."""
    if stats is not None and stats.state[0].mast_is_on:
        env.look(simulator, slot)
        mask = simulator.mask if env.status(simulator, slot).steps else simulator.root_mask
        mast_rave.choose(stats.actions, env.status(simulator, slot).mover, mask, action)


@portable
def after_step(simulator: Handle, slot: int, search: Search, policy: Policy, stats: Stats) -> None:
    """It is called after each step, in the tree or in a rollout."""
    if stats is not None and stats.state[0].td_is_on:
        seat, luck = stats.state[0].seat, search.coefficient[0].value
        gain = env.outcome(simulator, slot).reward[seat] + luck * env.outcome(simulator, slot).luck[seat]
        row = td_value.add_step(
            stats.value, gain, env.status(simulator, slot).mover, simulator.config[0].gamma
        )
        if row != NONE:
            env.show(simulator, slot, stats.value.rows[row])


@portable
def roll_out(simulator: Handle, search: Search, batch: int, policy: Policy, stats: Stats) -> None:
    """One that is advised or learned from goes step by step."""
    if policy is not None or stats is not None:
        stepwise = _has_learned(policy)
        if stats is not None:
            stepwise = stepwise or stats.state[0].mast_is_on != 0 or stats.state[0].td_is_on != 0
        if stepwise:
            rollouts.roll_out_with(simulator, batch, search.tails, _advise, _watch, (search, policy, stats))
            return
    rollouts.roll_out(simulator, batch, search.tails)


@portable
def _advise(simulator: Handle, slot: int, context: Any) -> int:
    return _rollout_action(simulator, slot, context[1], context[2])


@portable
def _rollout_action(simulator: Handle, slot: int, policy: Policy, stats: Stats) -> int:
    if stats is not None and stats.state[0].mast_is_on:
        env.look(simulator, slot)
        return mast_rave.choose(stats.actions, env.status(simulator, slot).mover, simulator.mask, NONE)
    if policy is not None and _has_learned(policy):
        env.look(simulator, slot)
        return rollout_policy.advise_in(simulator, slot, policy)
    return NONE


@portable
def _watch(simulator: Handle, slot: int, context: Any) -> None:
    after_step(simulator, slot, *context)


@portable
def after_backup(
    simulator: Handle, search: Search, slot: int, chance: Scenario, policy: Policy, stats: Stats
) -> None:
    """It is called before the root's actions are ranked. With `stats` there is one slot."""
    if stats is not None:
        statistics.after_backup(stats, search, simulator.config[0], env.drew(simulator, slot, chance))


@inlined
def best_action(search: Search, ranked_first: int, policy: Policy, stats: Stats) -> int:
    if stats is not None:
        return statistics.best_action(stats, search, ranked_first)
    return ranked_first
