"""One simulation in a clone of a Python env."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from vr_agents.simulators.chance import seed_frame
from vr_agents.simulators.python.dice import Dice
from vr_agents.simulators.python.hosted_operations import SLOT, TIMED_OUT
from vr_envs.cloning.copying.cloner import Cloner, fork_with_hidden_state
from vr_envs.cloning.stepping import rounds
from vr_envs.cloning.stepping.conventions import Conventions
from vr_envs.cloning.stepping.layers import layers
from vr_envs.cloning.stepping.steppers import Stepper, stepper_for
from vr_envs.core.chance import mix
from vr_envs.core.frame import GAME_OVER, Record, Records, has_drawn

_WORD = 2**64 - 1
_FIELDS: Any = SLOT.fields
_OPENING, _SEED, _COIN_SEED, _COIN_ADDRESS = (
    _FIELDS[name][1] // 8 for name in ("opening", "seed", "coin_seed", "coin_address")
)


class Simulation:
    """Its generators are reused from one simulation to the next. `slot` holds their seeds.

    Attributes:
        match: the compiled game inside the clone, if there is one. That addresses its own chance.
        met_chance: whether the env drew a random number since `begin` began.
        others: the policy of all but the planner, if it is an opponent or moves are simultaneous.
        chosen: the coming step's action, if the rollout policy has been asked already.
        raw_rewards: that game's rewards in the last step, before any wrapper.
    """

    stepper: Stepper

    def __init__(
        self, config: Record, slot: Records, conventions: Conventions, of_a_game: bool, seat: int | None
    ) -> None:
        self._config, self._slot, self._conventions = config, slot.view(np.int64).data, conventions
        self._of_a_game, self._seat = of_a_game, seat
        self._dice, self._coins = Dice(), Dice()
        self.match: Any = None
        self.others: Callable[[Any], Any] | None = None
        self.chosen: Any = None
        self.met_chance, self.steps = False, -1

    def begin(self, cloner: Cloner) -> None:
        opening, shared, own, mirrored = self._slot[_OPENING : _OPENING + 4]
        self.steps, self._drew_in_a_step, self.chosen = 0, False, None
        self._dice.seed(opening)
        unused = self._dice.mark()
        fork = cloner.quick_fork(self._dice.generators[mirrored])
        self.met_chance = unused != self._dice.mark()
        self._seeders = fork.seeders
        if self._of_a_game:
            self.match = match = fork.env.unwrapped.match
            seed_frame(
                self._config, match.dealing_kernel, match.frame, (opening, shared, own, bool(mirrored))
            )
            match.tally = []
        self.stepper, self._asides = stepper_for(fork.env, self._conventions), 0
        if self.others is not None:
            self._planner = self.stepper.mover
            if rounds.can_rewind.get(type(inner := layers(fork.env)[-1])) and rounds.is_under_way(inner):
                rounds.rewind(inner)
                self.stepper = stepper_for(fork.env, self._conventions)
                self._let_others_move(self.others)

    def forked(self, mirrored: int) -> "Simulation":
        """An exact copy. It shares the generators, which are seeded before each step."""
        twin, stepper = copy.copy(self), self.stepper
        fork = fork_with_hidden_state(stepper.env, self._dice.generators[mirrored])
        twin._seeders = fork.seeders
        twin.stepper = stepper_for(
            fork.env, self._conventions, *copy.deepcopy((stepper.observation, stepper.info))
        )
        twin.stepper.known_mask = stepper.known_mask
        if self.match:
            twin.match = fork.env.unwrapped.match
            twin.match.tally = []
        return twin

    def stand_in(self, stepper: Stepper, seat: int, seed: int) -> None:
        """Play a real episode in place of a clone. Its chance is its own, and `seed` is for the policies."""
        self.stepper, self._planner, self.steps, self._asides, self.chosen = stepper, seat, 0, 0, None
        self._slot[_COIN_SEED], self._drew_in_a_step = seed, False
        if self._of_a_game:
            self.match = stepper.env.unwrapped.match
            self.match.tally = []
        if self.others is not None:
            self._let_others_move(self.others)

    def _let_others_move(self, policy: Callable[[Any], Any]) -> None:
        """Their moves are part of the planner's step.

        In a tree they would answer a move that they cannot see.
        """
        stepper, agent = self.stepper, self._conventions.agents[self._planner]
        rewards, luck = np.array(stepper.rewards), np.array(stepper.luck)
        while stepper.mover not in (self._planner, GAME_OVER) and agent in stepper.env.agents:
            self._asides += 1
            stepper.step(policy([self])[0])
            rewards, luck = rewards + stepper.rewards, luck + stepper.luck
        stepper.rewards, stepper.luck = rewards.tolist(), luck.tolist()
        if stepper.mover != self._planner:
            stepper.mover = GAME_OVER

    @property
    def over(self) -> bool:
        return self.stepper.mover == GAME_OVER

    @property
    def status(self) -> int:
        """What a step gives compiled code."""
        return TIMED_OUT if self.stepper.timed_out else self.stepper.mover

    @property
    def actions(self) -> Any:
        return self._conventions.indexes[self.stepper.mover]

    def key(self, lasting: bool) -> int:
        """A `lasting` one is the same in every process."""
        if self.match:
            return int(self.match.run["key"])
        return self.stepper.key() if lasting else self.stepper.quick_key()

    def drew(self) -> bool:
        """A compiled game takes a seed from each clone's generator, and so is asked itself."""
        if self.match:
            return self._drew_in_a_step or has_drawn(self.match.frame, self._slot[_OPENING])
        return self.met_chance

    def coin(self) -> int:
        """A random number for the rollout policy's choice at this step."""
        return mix(self._slot[_COIN_SEED], self._slot[_COIN_ADDRESS] + self._asides) & _WORD

    def seed_coins(self, seed: int) -> None:
        self._slot[_COIN_ADDRESS] = seed >> 1

    def coins(self) -> np.random.Generator:
        self._coins.seed(self.coin() - 2**63)
        return self._coins.generators[0]

    def seed(self) -> None:
        self._dice.seed(self._slot[_SEED])
        for reseed in self._seeders:
            reseed(int(self._dice.bits.random_raw()) >> 1)

    def step(self, action: Any) -> None:
        unused, self.chosen = self._dice.mark(), None
        self.stepper.step(action)
        if self.others is not None:
            self._let_others_move(self.others)
        self._drew_in_a_step |= unused != self._dice.mark()
        self.met_chance |= self._drew_in_a_step
        self.steps += 1
        if self.match:
            tally, self.match.tally = self.match.tally, []
            players = range(self.match.game.players)
            luck = [sum(outcome["luck"][player] for outcome in tally) for player in players]
            self.raw_rewards = [sum(outcome["reward"][player] for outcome in tally) for player in players]
            if (seat := self._seat) is not None and len(luck) > 1:  # The Gymnasium form shows one seat.
                luck = [luck[seat] - (sum(luck) - luck[seat]) / (len(luck) - 1)]
                self.raw_rewards = [self.raw_rewards[seat]]
            if not self._conventions.offers_variate:
                self.stepper.luck = luck
