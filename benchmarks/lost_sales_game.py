"""`LostSales` of tests/operations.py, written by hand as a compiled game."""

import math

import numpy as np

from vr_envs.authoring import GAME_OVER, Game, Policy, Rules, compiled, pay, uniform

LEAD_TIME, PENALTY, MEAN, ORDERS, PERIODS = 4, 4, 5.0, 13, 200
STATE = np.dtype([("period", np.int64), ("stock", np.int64), ("coming", np.int64, LEAD_TIME - 1)])
LEVEL, CAP = 22, 6  # Of the capped base-stock rule.


def base_stock(observation: np.ndarray) -> int:
    return int(min(max(LEVEL - observation.sum(), 0), CAP))


@compiled
def start(state, table, chance):
    state.stock = 5
    for at in range(LEAD_TIME - 1):
        state.coming[at] = 4


@compiled
def mover(state):
    return GAME_OVER if state.period == PERIODS else 0


@compiled
def legal(state, mask):
    for order in range(ORDERS):
        mask[order] = 1


@compiled
def step(state, action, table, chance, outcome):
    demand, rest, mass = 0, uniform(chance, state.period, 0, 0), math.exp(-MEAN)
    while rest > mass:
        demand, rest = demand + 1, rest - mass
        mass *= MEAN / demand
    left = state.stock - demand
    state.stock, state.period = max(left, 0) + state.coming[0], state.period + 1
    for at in range(LEAD_TIME - 2):
        state.coming[at] = state.coming[at + 1]
    state.coming[LEAD_TIME - 2] = action
    pay(outcome, 0, -left if left > 0 else PENALTY * left)


@compiled
def observe(state, player, out):
    out[0] = state.stock
    for at in range(LEAD_TIME - 1):
        out[1 + at] = state.coming[at]


@compiled
def order_up(state, weights, chance):
    position = state.stock
    for at in range(LEAD_TIME - 1):
        position += state.coming[at]
    return min(max(LEVEL - position, 0), CAP)


class LostSalesGame(Game):
    rules = Rules(STATE, start, mover, legal, step, observe, policies=(order_up,))
    action_names = tuple(map(str, range(ORDERS)))
    observation_bounds = (np.zeros(LEAD_TIME), np.full(LEAD_TIME, ORDERS * PERIODS))
    rollout_policy = "random"

    def heuristics(self):
        return {"base-stock": Policy(order_up, [])}

    def configure(self, state):
        """It has no settings."""

    def read_position(self, state):
        return {name: state[name].tolist() for name in STATE.names}

    def write_position(self, state, position):
        for name in STATE.names:
            state[name] = position[name]
