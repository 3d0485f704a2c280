"""Write a compiled game: see dice one at a time, and keep a few of them for the highest sum."""

import sys

import gymnasium as gym
import numpy as np

import vr_envs
from vr_agents import UCT, Heuristic, compare
from vr_envs.authoring import (
    GAME_OVER,
    STAKE,
    Game,
    Policy,
    Rules,
    add_luck,
    below,
    check_int,
    check_keys,
    compiled,
    pay,
)

PASS, KEEP = 0, 1
SIDES = 20
STATE = np.dtype([("dice", np.int64), ("left", np.int64), ("room", np.int64), ("face", np.int64)])


@compiled
def start(state, table, chance):
    state.face = 1 + below(chance, SIDES, state.left, 0, 0)  # A die's address is how many are left.


@compiled
def mover(state):
    return 0 if state.left > 0 and state.room > 0 else GAME_OVER


@compiled
def legal(state, mask):
    mask[PASS] = state.left > state.room
    mask[KEEP] = 1


@compiled
def step(state, action, table, chance, outcome):
    if action == KEEP:
        pay(outcome, 0, state.face)
        state.room -= 1
    state.left -= 1
    state.face = 1 + below(chance, SIDES, state.left, 0, 0)
    if outcome.variate == STAKE and state.left > 0:  # The new face's luck, times the chance that it counts.
        add_luck(outcome, 0, (state.face - (SIDES + 1) / 2) * state.room / state.left)


@compiled
def observe(state, player, out):
    out[0], out[1], out[2] = state.left / state.dice, state.room / state.dice, state.face / SIDES


@compiled
def keep_high(state, weights, chance):
    return KEEP if state.face >= weights[0] or state.left == state.room else PASS


class Keepers(Game):
    rules = Rules(STATE, start, mover, legal, step, observe, policies=(keep_high,))
    action_names = ("pass", "keep")
    observation_bounds = ([0, 0, 0], [1, 1, 1])
    antithetic = True

    def __init__(self, dice=12, keep=4):
        self.dice = check_int("dice", dice, 1, 1000)
        self.keep = check_int("keep", keep, 1, self.dice)
        self.control_variates = {"stake": -1.0}
        self.best = {"control_variates": "stake"}

    def heuristics(self):
        return {"keep-13": Policy(keep_high, [13])}

    def configure(self, state):
        state["dice"], state["left"], state["room"] = self.dice, self.dice, self.keep

    def read_position(self, state):
        return {name: int(state[name]) for name in ("left", "room", "face")}

    def write_position(self, state, position):
        check_keys("position", position, ["left", "room", "face"])
        state["left"] = check_int("position's left", position["left"], 1, self.dice)
        state["room"] = check_int("position's room", position["room"], 1, min(self.keep, position["left"]))
        state["face"] = check_int("position's face", position["face"], 1, SIDES)


vr_envs.register_game("Keepers-v0", Keepers)

if __name__ == "__main__":
    env = gym.make("Keepers-v0")
    env.reset(seed=0)
    print(env.position, UCT(10_000, seed=0).plan(env), sep="\n", end="\n\n")

    agents = {"plain": UCT.plain(32), "reduced": UCT(32), "keep-13": Heuristic("keep-13")}
    print(compare(agents, "Keepers-v0", episodes=20 if "--quick" in sys.argv else 5000))
