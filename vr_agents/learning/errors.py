"""Measures how far a search may trust a model. `Metadata` defines the four figures."""

import math

import numpy as np

from vr_agents.learning.collector import BY_VALUE, begin_episode, decide, episode_seed
from vr_agents.learning.exploring import copy_numbers, vary
from vr_agents.model.greedy import Networks
from vr_agents.model.network import as_gap
from vr_agents.model.parts import total_score
from vr_agents.simulators import guided
from vr_agents.simulators.protocol import AT_ROOT, NONE, Handle, as_action, env, portable, root_mover
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Floats, Observation, Records
from vr_envs.jit import inlined

# Each action is drawn so often. For equal steps, many draws in few states tell error from noise best.
_DRAWS = 8
_COLDEST = 1e-30
_NEAR, _FAR, _LONG_DRAWS = 4, 32, 4  # The steps after which a winning rival is valued again, and how often.
# Reversals spread so widely over models. A measurement that is far noisier counts for little.
_USUAL_REVERSAL = 0.5
_FEWEST_FOLLOWED = 10

# A row has a near rival's lead over the model's choice: as the model expects it; after one step, in two
# tries under separate chance and in one that keeps the real hidden state; and after more steps.
EXPECTED, FIRST, SECOND, REAL, NEAR, FAR = COLUMNS = range(6)

Room = tuple[Floats, Floats]  # It holds the two actions, and the returns of one.


def room_for(networks: Networks) -> Room:
    return np.zeros((2, len(networks.parts))), np.zeros(_LONG_DRAWS)


@inlined
def _runner_up_by_value(simulator: Handle, q_estimates: Observation, best: int) -> int:
    rival = NONE
    for action in range(len(simulator.root_mask)):
        if (
            simulator.root_mask[action]
            and action != best
            and (rival == NONE or q_estimates[action] > q_estimates[rival])
        ):
            rival = action
    return rival


@portable
def _play_on(simulator: Handle, networks: Networks, room: Room, seed: int, left: int, row: Floats) -> int:
    """Fill `NEAR` and `FAR`, from the same scenarios of at most `left` steps. Returns the steps taken."""
    config, (pair, returns), spent = simulator.config[0], room, 0
    horizon, config.horizon = config.horizon, left
    for column in range(NEAR, FAR + 1):
        row[column], depth = 0.0, _NEAR if column == NEAR else _FAR
        for own in range(2):
            spent += guided.sample(simulator, networks, pair[own : own + 1], depth - 1, seed, returns)
            for found in returns:
                row[column] += (2 * own - 1) * found / _LONG_DRAWS
    config.horizon = horizon
    return spent


@portable
def try_runners_up(
    simulator: Handle,
    networks: Networks,
    all_sampling: Records,
    actors: Records,
    q_estimates: Observation,
    room: Room,
    hidden: bool,
    out: Floats,
) -> None:
    """Play greedily for the actor's quota, and fill a row of `out` at each choice that has a rival.

    `REAL` needs `hidden` state, and the later columns a rival that wins its tries.
    """
    sampling, actor, config, metadata = all_sampling[0], actors[0], simulator.config[0], networks.metadata[0]
    seats, pair = q_estimates[len(simulator.root_mask) :], room[0]
    while actor.spent < actor.quota and actor.rows < len(out):
        if not actor.running or root_mover(simulator) == GAME_OVER or actor.step >= actor.longest:
            actor.episode, actor.spent = actor.episode + 1, actor.spent + 1
            begin_episode(simulator, sampling, actor)
            continue
        env.show(simulator, AT_ROOT, networks.features)
        decide(simulator, networks, sampling, actor, sampling.way, q_estimates)
        copy_numbers(pair[0], networks.numbers)
        seed = mix(episode_seed(sampling, actor), actor.step)
        row = out[actor.rows]
        scores = networks.advantages.work[0]
        has_rival = guided.only_action(simulator, simulator.root_mask) == NONE
        if has_rival and sampling.way == BY_VALUE:
            pair[1, 0] = _runner_up_by_value(simulator, q_estimates, int(pair[0, 0]))
            row[EXPECTED] = q_estimates[int(pair[1, 0])] - q_estimates[int(pair[0, 0])]
        elif has_rival:
            has_rival = vary(simulator, networks, seed, _COLDEST, pair[1])
            lead = total_score(networks.parts, scores, pair[1]) - total_score(networks.parts, scores, pair[0])
            row[EXPECTED] = as_gap(lead, metadata.asinh_scale)
        ending = (actor.step + 1 >= sampling.limit, sampling.timeless != 0)
        seat = root_mover(simulator)
        for trial in range(FIRST, REAL + hidden if has_rival else 0):
            config.redeals, row[trial] = hidden and trial != REAL, 0.0
            for own in range(2):
                action, chance = as_action(simulator, pair[own]), (mix(seed, trial), _DRAWS)
                actor.spent += guided.look_one_step(simulator, networks, action, chance, ending, seats)
                row[trial] += (2 * own - 1) * seats[seat % metadata.seats]
        affordable = actor.spent + 2 * _LONG_DRAWS * (_NEAR + _FAR) <= actor.quota
        if has_rival and affordable and row[FIRST] + row[SECOND] > 0:
            left = 2 * _FAR if sampling.timeless else min(sampling.limit - actor.step, 2 * _FAR)
            actor.spent += _play_on(simulator, networks, room, mix(seed, FAR), left, row)
        env.step(simulator, AT_ROOT, as_action(simulator, pair[0]))
        actor.step, actor.spent, actor.rows = actor.step + 1, actor.spent + 1, actor.rows + has_rival


def _reversal(leads: Floats) -> float:
    """Values that are too high in some states mislead every simulation alike, until play has moved on."""
    followed = leads[~np.isnan(leads[:, FAR])]
    if len(followed) < _FEWEST_FOLLOWED:
        return 0.0
    # The tries had other chance, so they weigh each row without a bias.
    weights = followed[:, FIRST : SECOND + 1].mean(axis=1) - followed[:, EXPECTED]
    shown = np.mean(weights * (followed[:, NEAR] - followed[:, EXPECTED]))
    lost = weights * (followed[:, NEAR] - followed[:, FAR])
    if shown <= 0:
        return 0.0
    share = _USUAL_REVERSAL**2 / (_USUAL_REVERSAL**2 + lost.var(ddof=1) / len(lost) / shown**2)
    return float(np.clip(share * lost.mean() / shown, 0, 1))


def gains(leads: Floats) -> Floats:
    """What each choice would have gained in the long run, had any rival that won its tries replaced it."""
    won = leads[:, FIRST] + leads[:, SECOND] > 0
    return np.where(won, leads[:, FAR], 0.0)[~(won & np.isnan(leads[:, FAR]))]


def measure(leads: Floats) -> dict[str, float]:
    """Measure the errors in the rows of `try_runners_up`, which have NaN for blanks.

    What two tries agree on, the model missed.
    """
    if not len(leads):
        return {}
    # Elsewhere even a large error changes no choice.
    close = leads[leads[:, EXPECTED] >= np.median(leads[:, EXPECTED])]
    first, second, real = close[:, FIRST : REAL + 1].T - close[:, EXPECTED]
    agreed, held = max(float(np.mean(first * second)), 0.0), np.mean((first + second) / 2 * real)
    trust = np.clip(held / agreed, 0, 1) if agreed and not math.isnan(held) else 1.0
    noise = math.sqrt(_DRAWS * np.mean((first - second) ** 2) / 2)
    return {"error": math.sqrt(agreed), "noise": noise, "trust": float(trust), "reversal": _reversal(leads)}
