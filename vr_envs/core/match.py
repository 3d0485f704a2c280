"""A game in progress, seen from Python. Every env adapter holds one and adds its own API."""

import operator
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from vr_envs.core import stepping
from vr_envs.core.chance import mix
from vr_envs.core.frame import (
    EVERY_SEAT,
    GAME_OVER,
    MAX_PLAYERS,
    RUN,
    RUN_WORDS,
    Floats,
    Frame,
    Observation,
    Record,
)
from vr_envs.core.game import Game
from vr_envs.core.kernel import Kernel, load_kernel, observe
from vr_envs.core.linking import ANY_MODE, Constants
from vr_envs.drawing.scene import MOST_MOVES, Move
from vr_envs.support.checks import InputError, NotRunningError, check_choice, check_keys, warn_of_options
from vr_envs.support.seeds import derive_seed, seed_or_entropy

NEXT_EPISODE = -1
"""An unseeded episode's seed is `mix(the last one's, NEXT_EPISODE)`."""


class Match:
    """The frame of one game, and the checks that keep bad input out of compiled code.

    With an `opponent` heuristic, only `seat` decides; the other players' moves are part of each step.
    """

    journal: list[tuple[Frame, float]] | None = None
    """Set it to a list to keep the frame before each step, and the action. Copies keep none."""

    def __init__(self, game: Game, seat: int = EVERY_SEAT, opponent: str = "random") -> None:
        if not 1 <= game.players <= MAX_PLAYERS:
            raise InputError(f"a game has 1 to {MAX_PLAYERS} players, not {game.players}")
        self.game = game
        self.seat = seat
        self.started = False
        self.episodes = self.steps = (
            0  # Both only grow, so that a planner can tell a later position from a new one.
        )
        # A planner that steps a clone through wrappers collects each step's `OUTCOME` here.
        self.tally: list[Record] | None = None
        self.luck: Floats | None = None  # After `count_luck` it has each player's in this episode.
        self.moves: tuple[Move, ...] | None = None  # Set it to () to keep each episode's latest.
        self.seed: int | None = None
        self.observation_size = len(game.observation_bounds[0])
        opponent_index, opponent_weights = game.find_policy(opponent, "opponent")
        self.identity = (game.identity, seat, opponent_index, opponent_weights.tobytes())
        table = np.array(game.table, np.float64).ravel()
        self.constants = (table, np.zeros(0), opponent_weights)

        actions = len(game.action_names)
        mask_offset = RUN_WORDS + game.rules.state_words
        self._adopt(np.zeros(mask_offset + -(-actions // 8), np.int64))
        header = {"players": game.players, "actions": actions, "mask_offset": mask_offset, "gamma": 1.0}
        header |= {"seat": seat, "shared_from": -1, "mover": GAME_OVER}
        for field, value in header.items():
            self.run[field] = value
        game.configure(self.state)
        self.blank = self.frame.copy()

    def _adopt(self, frame: Frame) -> None:
        self.frame = frame
        self.run: Record = np.frombuffer(frame, RUN, 1)[0]
        self.mask = frame[RUN_WORDS + self.game.rules.state_words :].view(np.int8)
        self.mask = self.mask[: len(self.game.action_names)]
        self.rewards = self.run["outcome"]["reward"]

    @property
    def state(self) -> Record:
        return np.frombuffer(self.frame, self.game.rules.state_dtype, 1, RUN.itemsize)[0]

    @property
    def kernel(self) -> Kernel:
        """Enough to step the game."""
        return load_kernel(self.game.rules, self.opponent_index)

    @property
    def dealing_kernel(self) -> Kernel:
        """It can also deal again what is hidden."""
        return load_kernel(self.game.rules, self.opponent_index, True)

    @property
    def opponent_index(self) -> int | None:
        """The index of the policy that plays the other seats, if one does."""
        return None if self.seat == EVERY_SEAT else self.identity[2]

    def count_luck(self) -> None:
        """From the next episode on, sum the game's best control variate in `luck`."""
        self.blank, self.luck = self.blank_with_luck(), np.zeros(MAX_PLAYERS)

    def blank_with_luck(self) -> Frame:
        """A frame to start episodes from, whose steps report the game's best control variate."""
        blank = self.blank.copy()
        np.frombuffer(blank, RUN, 1)[0]["outcome"]["variate"] = self.game.best_variate()[0]
        return blank

    def bind_policy(self, name: str, argument: str, mode: int | None = None) -> tuple[Kernel, Constants]:
        """A kernel that can consult a heuristic, and constants that hold its weights.

        With a `playout_mode`, the kernel can also deal again, and play whole games by the heuristic.
        """
        rules, (index, weights) = self.game.rules, self.game.find_policy(name, argument)
        playout = None
        if mode is not None:
            shortcut = next((at for at, (fits, _) in enumerate(rules.shortcuts) if fits(self.state)), None)
            playout = (shortcut, ANY_MODE if shortcut is None else mode)
        kernel = load_kernel(rules, self.opponent_index, mode is not None, index, playout)
        return kernel, (self.constants[0], weights, self.constants[2])

    @property
    def mover(self) -> int:
        return int(self.run["mover"])

    def require_started(self) -> None:
        if not self.started:
            raise NotRunningError("the env has not been reset: call env.reset() first")

    def require_running(self) -> None:
        if self.run["mover"] == GAME_OVER:
            self.require_started()
            raise NotRunningError("the episode is over: call env.reset() first")

    def reset(self, seed: int | None, options: Mapping[str, Any] | None) -> None:
        """Begin an episode. A refused position leaves the current one as it was."""
        if seed is None and self.seed is not None:
            chance = mix(self.seed, NEXT_EPISODE)
        else:
            chance = derive_seed("episode", seed_or_entropy(seed))
        if options is not None and not isinstance(options, Mapping):
            check_keys("options", options, [], ["position", "mirrored"])
        warn_of_options(options, ["position", "mirrored"])
        mirrored = bool(options) and self._check_mirrored(options)
        frame = self.blank.copy()
        stepping.deal(self.kernel, frame, self.constants, chance, mirrored)
        if options and "position" in options:
            state = np.frombuffer(frame, self.game.rules.state_dtype, 1, RUN.itemsize)[0]
            self.game.write_position(state, options["position"])
        stepping.settle(self.kernel, frame, self.constants)
        if np.frombuffer(frame, RUN, 1)[0]["mover"] == GAME_OVER:
            raise InputError("position must leave a decision to make, but the game is over there")
        self.frame[:] = frame
        self.seed, self.started = chance, True
        self.episodes += 1
        self.moves = None if self.moves is None else ()
        if self.luck is not None:
            self.luck = self.run["outcome"]["luck"].copy()

    def _check_mirrored(self, options: Any) -> bool:
        mirrored = check_choice('options["mirrored"]', options.get("mirrored", False), [True, False])
        if mirrored and not self.game.antithetic:
            name = type(self.game).__name__
            raise InputError(f"a mirrored episode needs antithetic support, which {name} does not declare")
        return mirrored

    def check_action(self, action: Any) -> float:
        """`action` as a number, if it is in the action space."""
        if self.game.continuous:
            return self._check_continuous(action)
        try:
            index = operator.index(action)
        except TypeError:
            index = -1
        if not 0 <= index < len(self.mask):
            raise InputError(f"action must be a whole number from 0 to {len(self.mask) - 1}, not {action!r}")
        return float(index)

    def _check_continuous(self, action: Any) -> float:
        low, high = self.game.action_bounds
        values = np.asarray(action).ravel()
        numeric = values.size == 1 and values.dtype.kind in "fiu"
        if not (numeric and np.float32(low) <= np.float32(values[0]) <= np.float32(high)):
            raise InputError(f"action must be one number from {low:g} to {high:g}, not {action!r}")
        return min(max(float(values[0]), low), high)

    def step(self, action: Any, strict: bool) -> bool:
        """Play `action` and return whether it was masked. If `strict`, a masked action raises."""
        self.require_running()
        number = self.check_action(action)
        if strict and len(self.mask) and not self.mask[int(number)]:
            names = self.game.action_names
            legal = ", ".join(f"{index} ({names[index]})" for index in np.flatnonzero(self.mask).tolist())
            raise InputError(f"action {action} ({names[int(number)]}) is illegal here; legal: {legal}")
        if self.journal is not None:
            self.journal.append((self.frame.copy(), number))
        if self.moves is None or self.held_open:
            masked = stepping.take_action(self.kernel, self.frame, self.constants, number)
        else:
            masked = self._take_and_keep(number, self.moves)
        self.steps += 1
        if self.luck is not None:
            self.luck = self.luck + self.run["outcome"]["luck"]  # Not in place: clones share the old array.
        if self.tally is not None:
            self.tally.append(self.run["outcome"].copy())
        return masked

    @property
    def held_open(self) -> bool:
        """Whether the game is over but for the forced step of `stepping.hold_open`."""
        return self.mover != GAME_OVER and self.game.rules.mover(self.state) == GAME_OVER

    def _take_and_keep(self, number: float, earlier: tuple[Move, ...]) -> bool:
        player, action = self.mover, number
        if len(self.mask):
            action = int(number) if self.mask[int(number)] else int(np.flatnonzero(self.mask)[-1])
        text, facts = self.game.report(self.state, action, self.run["dice"].copy())
        masked = stepping.take_action(self.kernel, self.frame, self.constants, number)
        move = Move(player, action, self.rewards.item(player), text, facts)
        self.moves = (*earlier[1 - MOST_MOVES :], move)  # Not in place: clones share the old tuple.
        return masked

    def observe(self, player: int) -> Observation:
        self.require_started()
        out = np.empty(self.observation_size, np.float32)
        observe(self.kernel, self.frame, player, out)
        return out

    def position(self) -> dict[str, Any]:
        self.require_started()
        return self.game.read_position(self.state)

    def describe(self) -> str:
        self.require_started()
        tells_all = self.game.rules.redeal is not None and type(self.game).describe is Game.describe
        if tells_all and self.mover != GAME_OVER:
            return f"player_{self.mover} observes\n{self.observe(self.mover)}"
        return self.game.describe(self.state)

    def replace_future(self, seed: int, redeals: bool = True) -> None:
        """Take all chance from `seed`: what is to come, later episodes, and what the mover cannot see."""
        self.seed = derive_seed("clone", seed)
        if self.started:
            hidden = redeals and self.game.rules.redeal is not None
            stepping.replace_future(self.dealing_kernel, self.frame, self.seed, hidden)

    def with_every_seat(self) -> "Match":
        """A copy in which no heuristic plays the opponents."""
        return Match(self.game)._standing_as(self)

    def taking_over_from(self, other: "Match") -> Self:
        """This match goes on where one with another opponent stands, and is watched as that is."""
        self.moves, self.luck = other.moves, other.luck
        if other.luck is not None:
            self.blank = self.blank_with_luck()
        return self._standing_as(other)

    def _standing_as(self, other: "Match") -> Self:
        self.seed, self.started, self.episodes, self.steps = (
            other.seed,
            other.started,
            other.episodes,
            other.steps,
        )
        self.frame[:] = other.frame
        self.run["seat"] = self.seat
        return self

    def stand_at(self, state: Record) -> None:
        """The game itself must have written this state."""
        np.frombuffer(self.frame, self.game.rules.state_dtype, 1, RUN.itemsize)[0] = state
        stepping.settle(self.kernel, self.frame, self.constants)

    def __getstate__(self) -> dict[str, Any]:
        views = ("run", "mask", "rewards", "journal")
        return {name: value for name, value in vars(self).items() if name not in views}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A worker may receive large arrays as read-only maps, which compiled code is not built for.
        table, weights, opponent_weights = (np.array(array) for array in self.constants)
        self.constants = (table, weights, opponent_weights)
        self._adopt(np.array(self.frame))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), journal=None)
        twin._adopt(self.frame.copy())
        return twin
