"""A compiled game of the Yahtzee kind, as a stranger would write it: no heuristic, variate or `best`."""

import numpy as np

import vr_envs
from vr_envs.authoring import GAME_OVER, Game, Rules, below, compiled, pay

DICE, BOXES = 5, 10
REROLLS = 2**DICE - 1  # Action a rolls again the dice of the bits of a + 1. The rest fill a box.
STATE = np.dtype(
    [("dice", np.int8, DICE), ("filled", np.int8, BOXES), ("rolls", np.int8), ("turn", np.int64)]
)


@compiled
def roll(state, chosen, chance):
    for die in range(DICE):
        if chosen >> die & 1:
            state.dice[die] = below(chance, 6, state.turn, state.rolls, die)
    for die in range(1, DICE):
        while die and state.dice[die - 1] > state.dice[die]:
            state.dice[die - 1], state.dice[die], die = state.dice[die], state.dice[die - 1], die - 1
    state.rolls += 1


@compiled
def start(state, table, chance):
    roll(state, REROLLS, chance)


@compiled
def mover(state):
    return 0 if state.turn < BOXES else GAME_OVER


@compiled
def legal(state, mask):
    for action in range(REROLLS + BOXES):
        mask[action] = state.rolls < 3 if action < REROLLS else not state.filled[action - REROLLS]


@compiled
def score(state, box):
    dice, total, own, steps = state.dice, 0, 0, 0
    for die in range(DICE):
        total, own = total + dice[die] + 1, own + (box + 1) * (dice[die] == box)
        steps += die > 0 and dice[die] == dice[die - 1] + 1
    four = dice[0] == dice[3] or dice[1] == dice[4]
    return own if box < 6 else (total, total * four, 30 * (steps == 4), 50 * (dice[0] == dice[4]))[box - 6]


@compiled
def step(state, action, table, chance, outcome):
    if action >= REROLLS:
        pay(outcome, 0, score(state, action - REROLLS))
        state.filled[action - REROLLS], state.turn, state.rolls = 1, state.turn + 1, 0
    roll(state, action + 1 if action < REROLLS else REROLLS, chance)


@compiled
def observe(state, player, out):
    for die in range(DICE):
        out[state.dice[die]] += 1 / DICE
        out[6 + die] = state.dice[die] / 5
    for box in range(BOXES):
        out[11 + box] = state.filled[box]
    out[11 + BOXES] = state.rolls / 3


class Yacht(Game):
    rules = Rules(STATE, start, mover, legal, step, observe)
    action_names = tuple(map(str, range(REROLLS + BOXES)))
    observation_bounds = (np.zeros(12 + BOXES), np.full(12 + BOXES, 1.01))

    def configure(self, state):
        """It has no settings."""

    def read_position(self, state):
        return {name: state[name].tolist() for name in STATE.names}

    def write_position(self, state, position):
        for name in STATE.names:
            state[name] = position[name]


vr_envs.register_game("Yacht-v0", "yacht:Yacht")
