"""A rollout policy that is learned from a decision's first simulations, its fitting rollouts.

Without it, search measures the given rollout policy, and levels off where that is weak. Its source is an
empirical MDP or a linear regression of advantages. It only plays later simulations. The root still compares
their real returns, so a wrong model cannot report a wrong value.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.search.online import empirical_mdp, linear_advantage
from vr_agents.search.online.empirical_mdp import EmpiricalMDP
from vr_agents.search.online.linear_advantage import Regression
from vr_agents.search.root import set_default
from vr_agents.search.state import Search
from vr_agents.search.tree import ROOT
from vr_agents.search.values import variates
from vr_agents.simulators.chance import FOR_FITTING, FOR_PARTING, FOR_THE_OTHER_ACTION, WORKER_BITS
from vr_agents.simulators.protocol import NONE, Handle, Scenario, env, portable
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Floats, Mask, Observation, Record, Records, luck_against_rivals
from vr_envs.jit import compiled, inlined

# The policy's sources, and the kinds of fitting rollout. The regression's are pairs that part at one step.
NO_SOURCE, MDP, REGRESSION, REGRESSION_PARTNER = range(4)

# These divide the budget. The root must keep half, since only it can correct a wrong fit.
_ALL_ROLLOUTS, _REGRESSION_SHARE, _FRUITLESS_SHARE = 2, 4, 16
# Past these counts a learner gains little from more, and gets only a small share.
_MANY_MDP_ROLLOUTS, _MANY_REGRESSION_ROLLOUTS, _LATE_SHARE = 8192, 512, 32
_ROLLOUTS_TO_SEE_THE_LENGTH = 4  # If so many all end after one step, there is nothing to steer.

# States must repeat within the MDP's trial: a share of one decision, and at least these rollouts and steps.
_TRIAL_SHARE, _TRIAL_ROLLOUTS, _TRIAL_STEPS = 8, 8, 64
# Steps for each state: below which the MDP is given up, and from which it steers. Where there is chance, a
# regression that fits generalises better until the MDP has far more data.
_SPARSE_REPEATS, _USEFUL_REPEATS, _REPEATS_TO_BEAT_A_FIT = 1.5, 2, 100
# So many are allowed for each weight. A regression that has found nothing by then seldom will.
_FRUITLESS_ROLLOUTS = 64

_SWEEP_WORK, _MOST_SWEEPS = 2, 50  # Of value iteration: backups for each step of the rollouts, and passes.
# The MDP discounts by the time left. Without a clock it looks at least this far, and with one, this.
_UNTIMED_FORESIGHT, _LEAST_FORESIGHT = 100, 4
_LONGEST_TRAIL = 1024  # The steps of a rollout that the MDP records, which bounds a backup's time.
_KEPT_SHARE = 0.95  # So much of the regression's evidence lasts to the next decision, as the policy drifts.
_NEWEST_LENGTH = 0.25  # The last rollout's weight in their mean length, which shrinks as an episode goes on.

# Another root action must lead the one that each source advises by so many standard errors. An MDP knows each
# state, and so deserves more than a linear fit.
_DEFERENCE = (0.0, 2.0, 1.0)

STATE = np.dtype(
    [
        *((name, np.int64) for name in ("uses_mdp", "uses_regression", "source", "defers")),
        ("borrowed", np.int64),  # Whether another thread fits it.
        *((name, np.int64) for name in ("root_key", "root_visible", "mdp_rollouts", "regression_rollouts")),
        ("episode_rollouts", np.int64),
        ("last_steps", np.int64),  # This decision's last rollout took so many.
        ("earlier_steps", np.int64),  # The MDP's, before this decision.
        ("length", np.float64),  # Recent rollouts were so long.
        # These describe the rollout under way.
        *((name, np.int64) for name in ("kind", "seed", "first_action", "steps", "edge", "parting_step")),
        # These describe the parting step.
        *((name, np.int64) for name in ("parted", "mover", "action", "other")),
        # These sum the pair's difference from there.
        *((name, np.float64) for name in ("weight", "reward", "luck")),
    ]
)


class LearnedPolicy(NamedTuple):
    """`fit` writes each step's `features`, if `_needs_features`, and then its `gains`."""

    state: Records  # (1,)
    features: Observation
    gains: Floats  # (reward and luck, players)
    kept_features: Observation  # (root and parting step, features)
    trail: NDArray[np.int32]
    mdp: EmpiricalMDP
    model: Regression


def allocate_policy(nodes: int, features: int, actions: int, players: int, defers: bool) -> LearnedPolicy:
    """With no `nodes` there is no MDP, and with no `features` no regression.

    If it `defers`, its choice at the root is the default action.
    """
    policy = LearnedPolicy(
        np.zeros(1, STATE),
        np.zeros(features, np.float32),
        np.zeros((2, players)),
        np.zeros((2, features), np.float32),
        np.empty(_LONGEST_TRAIL, np.int32),
        empirical_mdp.allocate_mdp(max(nodes, 1), players),
        linear_advantage.allocate_regression(
            linear_advantage.weight_count(actions, features) if features else 0
        ),
    )
    policy.state["uses_mdp"], policy.state["uses_regression"] = nodes > 0, features > 0
    policy.state["defers"] = defers
    return policy


@compiled
def begin_decision(policy: LearnedPolicy, key: int, visible: bool, forget: bool) -> None:
    """Start a decision in the state `key`. If it is `visible`, its features have been written."""
    state, counts = policy.state[0], policy.mdp.counts[0]
    if forget or (empirical_mdp.is_full(policy.mdp) and state.source != MDP):
        empirical_mdp.clear_mdp(policy.mdp)
    linear_advantage.fade(policy.model, 0.0 if forget else _KEPT_SHARE)
    if forget:
        state.length, state.episode_rollouts = 0.0, 0
    state.last_steps = 0
    state.root_key, state.root_visible, state.earlier_steps = key, visible, counts.steps
    state.kind, state.mdp_rollouts, state.regression_rollouts = NO_SOURCE, 0, 0
    for index in range(len(policy.features)):
        policy.kept_features[0, index] = policy.features[index]


@inlined
def _choose_source(policy: LearnedPolicy, search: Search) -> int:
    """The MDP needs states to repeat.

    Under chance they must do so once for each action, or the luckiest of those tried would seem best.
    """
    counts, fitted = policy.mdp.counts[0], policy.model.fit[0].significant
    needed = _USEFUL_REPEATS
    if counts.forks:
        needed = max(_REPEATS_TO_BEAT_A_FIT if fitted else needed, search.tree.nodes[ROOT].edges)
    if counts.steps >= needed * max(counts.nodes, 1):
        return MDP
    return REGRESSION if fitted else NO_SOURCE


@inlined
def _next_kind(policy: LearnedPolicy, search: Search, budget: int) -> int:
    state, counts, done = policy.state[0], policy.mdp.counts[0], search.root.state[0].fitting
    if state.kind == REGRESSION and state.other != NONE:
        return REGRESSION_PARTNER
    # A pair must fit, and leave each root action two simulations.
    spent = done + 2 > min(budget // _ALL_ROLLOUTS, budget - 2 * search.tree.nodes[ROOT].edges)
    if spent or (done >= _ROLLOUTS_TO_SEE_THE_LENGTH and state.length == 1):
        return NO_SOURCE
    source = _choose_source(policy, search)
    tried = counts.steps >= _TRIAL_STEPS and state.episode_rollouts >= max(
        budget // _TRIAL_SHARE, _TRIAL_ROLLOUTS
    )
    sparse = tried and counts.steps < _SPARSE_REPEATS * counts.nodes
    mdp_wants = (
        state.uses_mdp and not sparse and state.mdp_rollouts < max(_MANY_MDP_ROLLOUTS, budget // _LATE_SHARE)
    )
    # A regression that finds nothing in many samples goes on with few.
    fit, weights = policy.model.fit[0], policy.model.vectors.shape[1]
    fruitless = not fit.significant and state.episode_rollouts > _FRUITLESS_ROLLOUTS * weights
    share = max(budget // (_FRUITLESS_SHARE if fruitless else _REGRESSION_SHARE), 2)
    quota = min(share, max(_MANY_REGRESSION_ROLLOUTS, budget // _LATE_SHARE))
    regression_wants = state.uses_regression and source != MDP and state.regression_rollouts + 2 <= quota
    if (
        mdp_wants
        and source != REGRESSION
        and not (regression_wants and state.mdp_rollouts > state.regression_rollouts)
    ):
        return MDP
    return REGRESSION if regression_wants else NO_SOURCE


@compiled
def _end_fitting(policy: LearnedPolicy, search: Search) -> None:
    state, counts = policy.state[0], policy.mdp.counts[0]
    if state.uses_regression:
        linear_advantage.refit(policy.model, len(policy.features))
    search.root.state[0].prepared, state.source = True, _choose_source(policy, search)
    # A tree's exploration would only spoil the returns of a policy that generalises.
    search.tree.size[0].flat = state.source == REGRESSION
    if state.source == MDP:  # Value iteration, for no longer than the rollouts took.
        for _ in range(min(_SWEEP_WORK * (counts.steps - state.earlier_steps) // counts.nodes, _MOST_SWEEPS)):
            for node in range(counts.nodes - 1, -1, -1):
                empirical_mdp.revalue(policy.mdp, node)


@compiled
def _next_rollout(policy: LearnedPolicy, search: Search, budget: int) -> Scenario:
    """The next rollout's chance. If there is none, the root is `prepared` instead."""
    state, root = policy.state[0], search.root.state[0]
    state.kind = _next_kind(policy, search, budget)
    if state.kind == NO_SOURCE:
        _end_fitting(policy, search)
        return 0, 0, 0, False
    if state.kind != REGRESSION_PARTNER:
        state.seed = mix(mix(root.seed, FOR_FITTING), root.fitting + (root.worker << WORKER_BITS))
        # The root's actions take turns, and the root compares them anyway, so pairs part later.
        state.first_action = search.root.order[0]
        for arm in search.root.order[: root.arms_left]:
            if search.root.arms[arm].fitting < search.root.arms[state.first_action].fitting:
                state.first_action = arm
        state.parting_step = 1 + int(
            (mix(state.seed, FOR_PARTING) & 0xFFFF) / 0x10000 * max(state.length - 1, 0.0)
        )
        state.other, state.reward, state.luck = NONE, 0.0, 0.0
    if state.kind == REGRESSION and state.regression_rollouts & (state.regression_rollouts - 1) == 0:
        linear_advantage.refit(policy.model, len(policy.features))
    state.mdp_rollouts += state.kind == MDP
    state.regression_rollouts += state.kind != MDP
    search.root.arms[state.first_action].fitting += 1
    root.fitting += 1
    state.episode_rollouts += 1
    state.steps, state.edge, state.weight, state.parted = 0, NONE, 0.0, False
    state.source = REGRESSION if state.kind != MDP and policy.model.fit[0].significant else NO_SOURCE
    return state.seed, state.seed, state.seed, False


@inlined
def _needs_features(state: Record) -> bool:
    return state.source == REGRESSION or (state.kind == REGRESSION and state.other == NONE)


@inlined
def advise(policy: LearnedPolicy, key: int, mask: Mask) -> int:
    """The learned action, or `NONE` to leave the choice to the rollout policy."""
    if policy.state[0].source == MDP:
        return empirical_mdp.best_known_action(policy.mdp, key, mask)
    if policy.state[0].source == REGRESSION:
        return linear_advantage.best_fitted_action(policy.model, policy.features, mask)
    return NONE


@inlined
def _take_in_step(policy: LearnedPolicy, config: Record, child: int, recordable: bool) -> None:
    state, gains = policy.state[0], policy.gains
    if state.weight != 0:
        state.reward += state.weight * gains[0, state.mover]
        state.luck += state.weight * luck_against_rivals(gains[1], state.mover, gains.shape[1])
        state.weight *= config.gamma
    if state.edge != NONE and recordable:
        cut = child == NONE and state.steps >= config.horizon
        empirical_mdp.add_outcome(policy.mdp, state.edge, child, cut, gains)


@inlined
def _another_action(mask: Mask, action: int, seed: int) -> int:
    others = -1
    for allowed in mask:
        others += allowed
    skip = (seed & 0x7FFFFFFF) * others >> 31
    for other in range(len(mask)):
        if mask[other] and other != action:
            if skip == 0:
                return other
            skip -= 1
    return NONE


@compiled
def _fitting_action(
    policy: LearnedPolicy, edges: Records, config: Record, key: int, mover: int, mask: Mask, default: int
) -> int:
    """What the rollout plays here, where the rollout policy would play `default`."""
    state, mdp = policy.state[0], policy.mdp
    recording = state.uses_mdp and state.steps < len(policy.trail)
    node = (
        empirical_mdp.enter_state(mdp, key if state.steps else state.root_key, mover) if recording else NONE
    )
    _take_in_step(policy, config, node, node != NONE)
    if state.steps == 0:
        action = edges[state.first_action].action
    elif state.kind == MDP:
        action = default if node == NONE else empirical_mdp.explore(mdp, node, mask, default)
    else:
        advice = advise(policy, key, mask)
        action = default if advice == NONE else advice
    if state.kind == REGRESSION and state.other == NONE and state.steps >= state.parting_step:
        state.other = _another_action(mask, action, mix(state.seed, FOR_THE_OTHER_ACTION))
        if state.other != NONE:
            state.parting_step, state.mover, state.action, state.weight = state.steps, mover, action, 1.0
            for index in range(len(policy.features)):
                policy.kept_features[1, index] = policy.features[index]
    # An env whose chance is not all ours may have gone elsewhere, and that pair is then lost.
    arrived = state.steps == state.parting_step and mover == state.mover
    if state.kind == REGRESSION_PARTNER and arrived and mask[state.other]:
        action, state.weight, state.parted = state.other, -1.0, True
    state.edge = NONE if node == NONE else empirical_mdp.take_edge(mdp, node, action)
    if state.steps < len(policy.trail):
        policy.trail[state.steps] = node
    state.steps += 1
    return action


@compiled
def _finish_rollout(policy: LearnedPolicy, config: Record, coefficient: float) -> None:
    state, counts = policy.state[0], policy.mdp.counts[0]
    if counts.clocked and state.last_steps not in (0, state.steps):
        counts.clocked = counts.timeless = False
    state.last_steps = state.steps
    _take_in_step(policy, config, NONE, True)
    if state.parted:
        lead = state.reward + coefficient * state.luck
        linear_advantage.add_difference(
            policy.model, policy.kept_features[1], state.action, state.other, lead
        )
    # The time left discounts too, which bounds the values of cycles.
    time_left = (
        (state.steps if counts.clocked else config.horizon)
        if counts.timeless
        else max(config.horizon, _UNTIMED_FORESIGHT)
    )
    counts.gamma = min(config.gamma, 1 - 1 / max(time_left, _LEAST_FORESIGHT))
    counts.coefficient = coefficient
    for step in range(min(state.steps, len(policy.trail)) - 1, -1, -1):
        if policy.trail[step] != NONE:
            empirical_mdp.revalue(policy.mdp, policy.trail[step])
    state.length += (state.steps - state.length) * (_NEWEST_LENGTH if state.length else 1.0)


@compiled
def _name_default(policy: LearnedPolicy, search: Search, mask: Mask) -> None:
    """Make its choice the root's default action, if it has one."""
    state = policy.state[0]
    for index in range(len(policy.features)):
        policy.features[index] = policy.kept_features[0, index]
    action = advise(policy, state.root_key, mask) if state.root_visible or state.source == MDP else NONE
    if action != NONE and state.defers:
        set_default(search.root, search.tree, action, _DEFERENCE[state.source])


@portable
def advise_in(simulator: Handle, slot: int, policy: LearnedPolicy) -> int:
    """`advise`, in a slot whose mask is up to date."""
    source = policy.state[0].source
    if source == REGRESSION:
        env.show(simulator, slot, policy.features)
    return advise(policy, env.key(simulator, slot) if source == MDP else 0, simulator.mask)


@portable
def fit(simulator: Handle, search: Search, policy: LearnedPolicy, budget: int, count: int) -> int:
    """Run up to `count` fitting rollouts, and return how many."""
    state, config = policy.state[0], simulator.config[0]
    for done in range(count):
        chance = _next_rollout(policy, search, budget)
        if search.root.state[0].prepared:
            _name_default(policy, search, simulator.root_mask)
            return done
        env.restart(simulator, 0, chance)
        key, default, mask = 0, 0, simulator.root_mask
        while env.status(simulator, 0).mover != GAME_OVER and state.steps < config.horizon:
            mover = env.status(simulator, 0).mover
            if state.steps:
                env.look(simulator, 0)
                if _needs_features(state):
                    env.show(simulator, 0, policy.features)
                key = env.key(simulator, 0) if state.uses_mdp else 0
                default, mask = env.choose(simulator, 0, 0), simulator.mask
            env.step(
                simulator, 0, _fitting_action(policy, search.tree.edges, config, key, mover, mask, default)
            )
            for player in range(config.players):
                policy.gains[0, player] = env.outcome(simulator, 0).reward[player]
                policy.gains[1, player] = env.outcome(simulator, 0).luck[player]
        coefficient = variates.calibrate(search.coefficient[0], search.tree, 0, config)
        _finish_rollout(policy, config, coefficient)
    return count
