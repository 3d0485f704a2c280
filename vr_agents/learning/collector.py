"""Plays real episodes by the networks, in any simulator: to gather experience, or to score them.

From some states, copies try other actions under shared chance and then play on greedily.
"""

import math

import numpy as np

from vr_agents.learning.experience import AFTERSTATE, COPY, ENDED, EXPLORED, GREEDY, REAL, Experience
from vr_agents.learning.exploring import are_equal, copy_numbers, is_one_choice, list_trials, prefer, vary
from vr_agents.model.greedy import Networks
from vr_agents.model.network import first_outside, forward
from vr_agents.model.parts import allows, drawn_value, snapped, unit
from vr_agents.simulators import guided
from vr_agents.simulators.chance import scenario
from vr_agents.simulators.protocol import (
    AT_ROOT,
    NONE,
    Handle,
    as_action,
    env,
    portable,
    root_mover,
    write_numbers,
)
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Floats, Mask, Observation, Record, Records
from vr_envs.jit import inlined

AT_RANDOM, BY_RULE, BY_ADVANTAGE, BY_VALUE, BY_CONSTANT = range(5)
BLOCKS = 12  # A scored episode's rewards are also summed over so many equal stretches.
# An episode with a preference gets this share of the usual copies, or its far states would set the scales.
_PREFERRING_BRANCHES = 0.25
_FREE_STEPS = 50  # No episode is cut for drifting before this, so that exploring can widen what is seen.

SAMPLING = np.dtype(
    [
        ("seed", np.int64),  # It fixes the episodes.
        # These are ways of acting. There are rivals in self-play.
        *((name, np.int64) for name in ("way", "rivals_way")),
        ("draws", np.int64),  # Acting by value draws each move's result so often.
        ("seats", np.int64),  # If more than 1, the learner takes each of so many in turn.
        # `next_mover` says how these treat the time limit.
        *((name, np.int64) for name in ("limit", "timeless")),
        # Scoring reads the next two.
        ("longest", np.int64),  # An episode is cut after so many steps.
        ("constant", np.float64),  # `BY_CONSTANT` puts every part at this share of its range.
        # Gathering reads the rest.
        ("advised", np.int64),  # Whether there is a rule.
        ("copies", np.int64),
        ("depth", np.float64),  # A copy takes so many steps, on average.
        ("branching", np.float64),  # The share of real states that get copies.
        ("epsilon", np.float64),  # The share of random moves in the most random episodes. Half have none.
        ("temperature", np.float64),  # It applies to other exploring moves, in units of reward.
        *((name, np.float64) for name in ("joint_share", "preference_share")),  # `LearnConfig` has these.
        ("continuing", np.int64),  # If so, an episode is cut once it drifts beyond what the networks can see.
        ("gap", np.float64),  # Actions usually differ by so much.
    ]
)
# One of the real episodes that go on side by side.
ACTOR = np.dtype(
    [
        *((name, np.int64) for name in ("number", "episode", "step", "running", "player")),
        ("longest", np.int64),  # Its episodes are cut here.
        # These count within one round.
        *((name, np.int64) for name in ("quota", "spent", "rows", "moves")),
    ]
)


@inlined
def episode_seed(sampling: Record, actor: Record) -> int:
    return mix(mix(sampling.seed, actor.number), actor.episode)


@inlined
def _has_preference(sampling: Record, actor: Record) -> bool:
    return (
        sampling.way == BY_ADVANTAGE and unit(episode_seed(sampling, actor), -4) < sampling.preference_share
    )


@portable
def begin_episode(simulator: Handle, sampling: Record, actor: Record) -> None:
    seat = (actor.number + actor.episode) % sampling.seats if sampling.seats > 1 else NONE
    env.reset(simulator, episode_seed(sampling, actor), NONE if sampling.rivals_way != NONE else seat)
    actor.player = max(seat if seat != NONE else root_mover(simulator), 0)
    actor.step, actor.running = 0, True


@portable
def replay(
    simulator: Handle, networks: Networks, all_sampling: Records, actors: Records, moves: Floats
) -> None:
    """Bring an actor's episode to where its `moves` had led. If they no longer do, it is given up."""
    actor = actors[0]
    begin_episode(simulator, all_sampling[0], actor)
    for numbers in moves:
        if root_mover(simulator) == GAME_OVER or not _is_allowed(simulator, networks, numbers):
            break
        env.step(simulator, AT_ROOT, as_action(simulator, numbers))
        actor.step += 1
    actor.running = actor.step == len(moves) and root_mover(simulator) != GAME_OVER


@portable
def _is_allowed(simulator: Handle, networks: Networks, numbers: Floats) -> bool:
    for at in range(len(numbers)):
        if not allows(networks.parts[at], simulator.root_mask, numbers[at]):
            return False
    return not simulator.config[0].constrained or guided.is_legal((simulator, AT_ROOT), numbers)


@portable
def decide(
    simulator: Handle, networks: Networks, sampling: Record, actor: Record, way: int, q_estimates: Observation
) -> None:
    """Write the action in `networks.numbers`. The root's features must have been shown."""
    seed = mix(episode_seed(sampling, actor), actor.step)
    if way == AT_RANDOM:
        guided.choose_at_random(simulator, networks, seed)
    elif way == BY_CONSTANT:
        for at in range(len(networks.parts)):
            part = networks.parts[at]
            networks.numbers[at] = snapped(part, part.low + sampling.constant * part.width)
        if not _is_allowed(simulator, networks, networks.numbers):
            guided.greedy_at_root(simulator, networks)
    elif way == BY_RULE:
        write_numbers(simulator, env.choose(simulator, AT_ROOT, seed), networks.numbers)
    elif way == BY_VALUE and guided.only_action(simulator, simulator.root_mask) == NONE:
        ending = (actor.step + 1 >= sampling.limit, sampling.timeless != 0)
        actor.spent += guided.choose_by_value(
            simulator, networks, (seed, sampling.draws), ending, q_estimates
        )
    else:
        guided.choose(simulator, AT_ROOT, networks)


@portable
def score(
    simulator: Handle,
    networks: Networks,
    all_sampling: Records,
    actors: Records,
    q_estimates: Observation,
    out: Floats,
) -> None:
    """Play the actor's next episodes. Each gets a row of `out`: its return, steps and `BLOCKS`."""
    sampling, actor = all_sampling[0], actors[0]
    for episode in range(len(out)):
        begin_episode(simulator, sampling, actor)
        out[episode, 0] = env.outcome(simulator, AT_ROOT).reward[actor.player]
        actor.spent = actor.spent + 1
        while root_mover(simulator) != GAME_OVER and actor.step < min(sampling.longest, sampling.limit):
            way = (
                sampling.way
                if root_mover(simulator) == actor.player or sampling.rivals_way == NONE
                else sampling.rivals_way
            )
            if way == BY_ADVANTAGE:
                env.show(simulator, AT_ROOT, networks.features)
            decide(simulator, networks, sampling, actor, way, q_estimates)
            env.step(simulator, AT_ROOT, as_action(simulator, networks.numbers))
            reward = env.outcome(simulator, AT_ROOT).reward[actor.player]
            out[episode, 0] += reward
            out[episode, 2 + actor.step * BLOCKS // sampling.longest] += reward
            actor.step, actor.spent = actor.step + 1, actor.spent + 1
        out[episode, 1], actor.episode = actor.step, actor.episode + 1


@portable
def _add_row(
    simulator: Handle, actor: Record, out: Experience, kind: int, mover: int, features: Observation
) -> int:
    """It has the rewards of the step that led there. `mover` is `GAME_OVER` where there are no `features`."""
    at, seats, row = actor.rows, out.rewards.shape[1], out.rows[actor.rows]
    row.kind, row.mover, row.went = kind, mover if seats > 1 else min(mover, 0), ENDED
    row.advised = row.trials = row.depth = row.greedy = 0
    for seat in range(seats):
        reward = env.outcome(simulator, AT_ROOT if kind == REAL else 0).reward[
            seat if seats > 1 else actor.player
        ]
        out.rewards[at, seat] = reward if at else 0.0  # Before a round's first step it is another actor's.
    for number in range(len(features)):
        out.features[at, number] = features[number]
    actor.rows += 1
    return at


@inlined
def _first_alike(out: Experience, first: int, at: int) -> int:
    for other in range(first, at):
        mover = out.rows[at].mover
        if out.rows[other].mover == mover and (
            mover == GAME_OVER or are_equal(out.features[other], out.features[at])
        ):
            return other
    return at


@portable
def _play_copy(
    simulator: Handle,
    networks: Networks,
    sampling: Record,
    actor: Record,
    at: int,
    trial: int,
    steps: int,
    out: Experience,
) -> int:
    """Play a trial of a real row. If its first step leads where an earlier trial's did, it stops there.

    Returns the first trial that led there.
    """
    mover, first, seed = (
        root_mover(simulator),
        at + 1 + trial,
        mix(episode_seed(sampling, actor), -1 - actor.step),
    )
    env.restart(simulator, 0, scenario(simulator.config[0], seed, 0, 0, 0))
    copy_numbers(networks.numbers, out.actions[first])
    for depth in range(steps):
        if depth:
            guided.choose(simulator, 0, networks)
        env.step(simulator, 0, as_action(simulator, networks.numbers))
        ends = actor.step + depth + 1 >= sampling.limit
        mover = guided.next_mover(simulator, 0, ends, sampling.timeless != 0, mover)
        if mover != GAME_OVER:
            env.show(simulator, 0, networks.features)
        actor.spent, actor.rows = actor.spent + 1, first + depth * out.rows[at].trials
        _add_row(simulator, actor, out, COPY, mover, networks.features)
        if depth == 0:
            out.rows[first].taken = _first_alike(out, at + 1, first) - at - 1
        if (
            out.rows[first].taken != trial
            or mover == GAME_OVER
            or env.status(simulator, 0).mover == GAME_OVER
        ):
            break
    return out.rows[first].taken


@portable
def _explore(
    simulator: Handle, networks: Networks, sampling: Record, actor: Record, branches: bool, move: Floats
) -> None:
    """Perhaps change `move` from the greedy action.

    Most episodes explore little, so that the states of good play are seen, and a few explore much. Some keep
    one preference throughout, which reaches states that dithering never does (compare Osband et al., 2016).
    """
    episode = episode_seed(sampling, actor)
    seed, share = mix(mix(episode, actor.step), 1), unit(episode, -1) * unit(episode, -1)
    wild = unit(seed, -1) < sampling.epsilon * max(2 * unit(episode, -2) - 1, 0)
    if _has_preference(sampling, actor):
        if not prefer(simulator, networks, mix(episode, -5), sampling.gap, unit(episode, -6) < 0.5, move):
            copy_numbers(move, networks.numbers)
        return
    if not (wild or branches):
        return
    temperature = math.inf if wild else sampling.temperature * share
    if is_one_choice(networks) and not simulator.config[0].constrained:
        if wild or sampling.way != BY_VALUE:
            move[0] = drawn_value(
                networks.parts[0],
                networks.advantages.work[0],
                simulator.root_mask,
                seed,
                temperature,
                math.nan,
            )
    elif (wild or unit(seed, -2) < sampling.epsilon * share) and not vary(
        simulator, networks, seed, temperature, move
    ):
        copy_numbers(move, networks.numbers)


@portable
def _branch(
    simulator: Handle,
    networks: Networks,
    sampling: Record,
    actor: Record,
    at: int,
    move: Floats,
    out: Experience,
) -> None:
    """Play copies from this real row: of the greedy action, of the rule's, and of some others."""
    row, actions, count = out.rows[at], out.actions[at + 1 : at + 1 + sampling.copies], 1
    copy_numbers(actions[0], networks.numbers)
    if row.advised and not are_equal(out.actions[at], networks.numbers):
        copy_numbers(actions[1], out.actions[at])
        count = 2
    seed = mix(mix(episode_seed(sampling, actor), actor.step), 2)
    count = list_trials(simulator, networks, sampling, seed, actions, count)
    if count == 1:
        return
    row.trials, depth, differ = count, int(sampling.depth + unit(seed, 0)), False
    row.depth = depth if depth <= 2 else 1  # A long greedy copy waits until another gives it a use.
    for trial in range(count):
        row.taken = trial if are_equal(actions[trial], move) else row.taken
        differ |= (
            _play_copy(simulator, networks, sampling, actor, at, trial, depth if trial else row.depth, out)
            > 0
        )
    if differ and row.depth < depth:
        row.depth = depth
        _play_copy(simulator, networks, sampling, actor, at, 0, depth, out)
    actor.rows = at + 1 + count * row.depth


@inlined
def _copy_mask(target: Mask, source: Mask) -> None:
    for at in range(len(target)):
        target[at] = source[at]


@portable
def gather(
    simulator: Handle,
    networks: Networks,
    all_sampling: Records,
    actors: Records,
    q_estimates: Observation,
    moves: Floats,
    out: Experience,
) -> None:
    """Go on with the actor's episodes for its `quota` of steps. `moves` gets their real actions."""
    sampling, actor = all_sampling[0], actors[0]
    actor.spent = actor.rows = actor.moves = 0
    while actor.spent < actor.quota:
        if not actor.running:
            actor.episode += 1
            begin_episode(simulator, sampling, actor)
            actor.spent += root_mover(simulator) == GAME_OVER
        mover = root_mover(simulator)
        while True:
            if mover != GAME_OVER:
                env.show(simulator, AT_ROOT, networks.features)
            at = _add_row(simulator, actor, out, REAL, mover, networks.features)
            drifted = (
                sampling.continuing
                and actor.step > _FREE_STEPS
                and first_outside(networks.features, networks.values.bounds) >= 0
            )
            over = root_mover(simulator) == GAME_OVER or actor.step >= min(sampling.limit, actor.longest)
            actor.running = not (over or drifted)
            if not actor.running or actor.spent >= actor.quota:
                break
            row, move, seed = out.rows[at], moves[actor.moves], mix(episode_seed(sampling, actor), actor.step)
            if sampling.advised:
                write_numbers(simulator, env.choose(simulator, AT_ROOT, seed), out.actions[at])
                _copy_mask(out.masks[at], simulator.root_mask)
                row.advised = True
            if sampling.way == BY_VALUE:  # Copies and exploring moves still follow the advantages.
                forward(networks.advantages, networks.features)
            decide(
                simulator,
                networks,
                sampling,
                actor,
                BY_VALUE if sampling.way == BY_VALUE else BY_ADVANTAGE,
                q_estimates,
            )
            copy_numbers(move, out.actions[at] if sampling.way == BY_RULE else networks.numbers)
            branching = sampling.branching * (
                _PREFERRING_BRANCHES if _has_preference(sampling, actor) else 1.0
            )
            branches = unit(seed, -1) < branching
            if guided.only_action(simulator, simulator.root_mask) == NONE:
                _explore(simulator, networks, sampling, actor, branches, move)
            greedy = out.actions[at] if sampling.way == BY_RULE else networks.numbers
            row.went, row.taken = GREEDY if are_equal(move, greedy) else EXPLORED, NONE
            if branches:
                _branch(simulator, networks, sampling, actor, at, move, out)
            if networks.metadata[0].afterstates and env.afterstate(
                simulator, int(move[0]), networks.features
            ):
                _add_row(simulator, actor, out, AFTERSTATE, mover, networks.features)
            env.step(simulator, AT_ROOT, as_action(simulator, move))
            actor.step, actor.spent, actor.moves = actor.step + 1, actor.spent + 1, actor.moves + 1
            mover = guided.next_mover(
                simulator, AT_ROOT, actor.step >= sampling.limit, sampling.timeless != 0, mover
            )
