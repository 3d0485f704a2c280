"""One simulation in a clone of a Python env, with its chance shared as the search asks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vr_agents.search.dice import Dice
from vr_agents.search.sharing import (
    ALIGNED,
    FOR_TIES,
    OFF,
    STATE,
    STREAM,
    TURN,
    Scenario,
    has_drawn,
    seed_frame,
)
from vr_agents.search.tree import Tree
from vr_envs.cloning import rounds
from vr_envs.cloning.contents import key_of
from vr_envs.cloning.copying import Cloner
from vr_envs.cloning.layers import layers
from vr_envs.cloning.walking import Layout, Walker, walk
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER

_WORD = 2**64 - 1


class Simulation:
    """Its generators are reused from one simulation to the next.

    Attributes:
        match: the compiled game inside the clone, if there is one. That addresses its own chance.
        met_chance: whether the env drew a random number since `begin` began.
        others: where moves are simultaneous, the policy of all but the planner.
        raw_rewards: that game's rewards in the last step, before any wrapper.
    """

    walker: Walker

    def __init__(self, tree: Tree, layout: Layout, compiled_inside: bool, seat: int | None) -> None:
        self._control, self._layout = tree.control[0], layout
        self._compiled_inside, self._seat = compiled_inside, seat
        self._crn, self._crn_depth = int(tree.control[0]["crn"]), int(tree.control[0]["crn_depth"])
        self._dice, self._coins = Dice(), Dice()
        self.match: Any = None
        self.others: Callable[[Any], Any] | None = None
        self.met_chance = False

    def begin(self, cloner: Cloner, chance: Scenario) -> None:
        self._chance = chance
        self.steps = self._address = 0
        self._drew_in_a_step = False
        self._dice.seed(chance[0])
        unused = self._dice.mark()
        fork = cloner.fork(self._dice.generators[chance[3]])
        self.met_chance = unused != self._dice.mark()
        self._seeders = fork.seeders
        if self._compiled_inside:
            self.match = fork.env.unwrapped.match
            seed_frame(self._control, self.match.dealing_kernel, self.match.frame, chance)
            self.match.tally = []
        self.walker, self._asides = walk(fork.env, self._layout), 0
        if self.others is not None:
            self._planner = self.walker.mover
            if rounds.can_rewind.get(type(inner := layers(fork.env)[-1])) and rounds.is_under_way(inner):
                rounds.rewind(inner)
                self.walker = walk(fork.env, self._layout)
                self._let_others_move(self.others)

    def _let_others_move(self, policy: Callable[[Any], Any]) -> None:
        """As part of the planner's step. In a tree they would answer a move that they cannot see."""
        walker, agent = self.walker, self._layout.agents[self._planner]
        rewards, luck = np.array(walker.rewards), np.array(walker.luck)
        while walker.mover not in (self._planner, GAME_OVER) and agent in walker.env.agents:
            self._asides += 1
            walker.step(policy([self])[0])
            rewards, luck = rewards + walker.rewards, luck + walker.luck
        walker.rewards, walker.luck = rewards.tolist(), luck.tolist()
        if walker.mover != self._planner:
            walker.mover = GAME_OVER

    @property
    def over(self) -> bool:
        return self.walker.mover == GAME_OVER

    @property
    def actions(self) -> Any:
        return self._layout.indexes[self.walker.mover]

    @property
    def observation_space(self) -> Any:
        agent, space = self._layout.agents[self.walker.mover], self.walker.env.observation_space
        return space(agent) if callable(space) else space

    def key(self) -> int:
        return int(self.match.run["key"]) if self.match else self.walker.quick_key()

    def _lasting_key(self) -> int:
        return self.key() if self.match else self.walker.key()

    def drew(self) -> bool:
        """A compiled game takes a seed from each clone's generator, and so is asked itself."""
        if self.match:
            return self._drew_in_a_step or has_drawn(self.match.frame, self._chance[0])
        return self.met_chance

    def coin(self) -> int:
        """A random number for the rollout policy's choice at this step."""
        opening, shared, own, _ = self._chance
        seed = own if self._crn == STREAM else shared if self.steps >= self._crn_depth else opening
        address = self._address if self._crn == ALIGNED else self.steps
        return mix(mix(seed, FOR_TIES), address + self._asides) & _WORD

    def coins(self) -> np.random.Generator:
        self._coins.seed(self.coin() - 2**63)
        return self._coins.generators[0]

    def step(self, action: Any) -> None:
        seed = self._seed_for(action)
        if seed is not None:
            self._dice.seed(seed)
            for reseed in self._seeders:
                reseed(int(self._dice.bits.random_raw()) >> 1)
        unused, mover = self._dice.mark(), self.walker.mover
        self.walker.step(action)
        if self.others is not None:
            self._let_others_move(self.others)
        self._drew_in_a_step |= unused != self._dice.mark()
        self.met_chance |= self._drew_in_a_step
        self.steps += 1
        self._address += 1 if self.walker.mover == mover else TURN - self._address % TURN
        if self.match:
            tally, self.match.tally = self.match.tally, []
            players = range(self.match.game.players)
            luck = [sum(outcome["luck"][player] for outcome in tally) for player in players]
            self.raw_rewards = [sum(outcome["reward"][player] for outcome in tally) for player in players]
            if (seat := self._seat) is not None and len(luck) > 1:  # The Gymnasium form shows one seat.
                luck = [luck[seat] - (sum(luck) - luck[seat]) / (len(luck) - 1)]
                self.raw_rewards = [self.raw_rewards[seat]]
            self.walker.luck = luck

    def _seed_for(self, action: Any) -> int | None:
        """The seed of this step's chance, or None to read on."""
        shared = self._chance[1]
        sharing = self._crn != OFF and self.steps >= self._crn_depth
        if not sharing:
            return None
        if self._crn == ALIGNED:
            return mix(shared, self._address)
        if self._crn == STATE:
            index = key_of(action) if isinstance(action, np.ndarray) else action
            return mix(mix(mix(shared, self.steps), self._lasting_key() if self.steps else 0), index)
        return mix(shared, 0) if self.steps == self._crn_depth else None
