"""Measures how far a search may trust a model. `About` defines the three figures."""

import math
from typing import Any

import numpy as np

from vr_agents.learning.collector import BY_VALUE, begin_episode, decide, episode_seed
from vr_agents.learning.exploring import copy_numbers, vary
from vr_agents.model.greedy import Networks
from vr_agents.model.network import as_gap
from vr_agents.model.parts import total_score
from vr_agents.simulators import guided
from vr_agents.simulators.protocol import NONE, as_action, env, portable
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Floats, Observation, Records
from vr_envs.jit import inlined

_DRAWS = 8  # Of each action. For equal steps, many draws in few states tell error from noise best.
_COLDEST = 1e-30


@inlined
def _runner_up_by_value(simulator: Any, worths: Observation, best: int) -> int:
    rival = NONE
    for action in range(len(simulator.root_mask)):
        if (
            simulator.root_mask[action]
            and action != best
            and (rival == NONE or worths[action] > worths[rival])
        ):
            rival = action
    return rival


@portable
def try_runners_up(
    simulator: Any,
    networks: Networks,
    starts: Any,
    all_orders: Records,
    actors: Records,
    worths: Observation,
    pair: Floats,
    out: Floats,
) -> None:
    """Play greedily for the actor's quota. A row of `out` gets the lead of a near rival over the choice.

    That is as expected; then as found in two tries under separate chance, as a search would simulate; and
    then, if there is room, in one that keeps the real hidden state. `pair` is room for the two actions.
    """
    orders, actor, config, figures = all_orders[0], actors[0], simulator.config[0], networks.figures[0]
    seats = worths[len(simulator.root_mask) :]
    while actor.spent < actor.quota and actor.rows < len(out):
        if not actor.running or env.root_mover(simulator) == GAME_OVER or actor.step >= actor.longest:
            actor.episode, actor.spent = actor.episode + 1, actor.spent + 1
            begin_episode(simulator, starts, orders, actor)
            continue
        env.show_root(simulator, networks.features)
        decide(simulator, networks, orders, actor, orders.way, worths)
        copy_numbers(pair[0], networks.numbers)
        seed, row, scores = (
            mix(episode_seed(orders, actor), actor.step),
            out[actor.rows],
            networks.advantages.work[0],
        )
        has_rival = guided.only_action(simulator, simulator.root_mask) == NONE
        if has_rival and orders.way == BY_VALUE:
            pair[1, 0] = _runner_up_by_value(simulator, worths, int(pair[0, 0]))
            row[0] = worths[int(pair[1, 0])] - worths[int(pair[0, 0])]
        elif has_rival:
            has_rival = vary(simulator, networks, seed, _COLDEST, pair[1])
            lead = total_score(networks.parts, scores, pair[1]) - total_score(networks.parts, scores, pair[0])
            row[0] = as_gap(lead, figures.bend)
        ending, seat = (actor.step + 1 >= orders.limit, orders.timeless != 0), env.root_mover(simulator)
        for trial in range(1, len(row) if has_rival else 0):
            config.redeals, row[trial] = len(row) > 3 and trial < 3, 0.0
            env.begin(simulator, mix(seed, trial), False)
            for own in range(2):
                action, chance = as_action(simulator, pair[own]), (mix(seed, trial), _DRAWS)
                actor.spent += guided.look_one_step(simulator, networks, action, chance, ending, seats)
                row[trial] += (2 * own - 1) * seats[seat % figures.seats]
        env.advance(simulator, as_action(simulator, pair[0]))
        actor.step, actor.spent, actor.rows = actor.step + 1, actor.spent + 1, actor.rows + has_rival


def measure(leads: Floats) -> dict[str, float]:
    """From the rows of `try_runners_up`. What two tries agree on, the model missed."""
    if not len(leads):
        return {}
    close = leads[leads[:, 0] >= np.median(leads[:, 0])]  # Elsewhere even a large error changes no choice.
    first, second, *real = close[:, 1:].T - close[:, 0]
    agreed = max(float(np.mean(first * second)), 0.0)
    trust = np.clip(np.mean((first + second) / 2 * real[0]) / agreed, 0, 1) if real and agreed else 1.0
    noise = math.sqrt(_DRAWS * np.mean((first - second) ** 2) / 2)
    return {"error": math.sqrt(agreed), "noise": noise, "trust": float(trust)}
