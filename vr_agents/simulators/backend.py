"""A backend simulates one kind of env. This is its face to Python, and `protocol.py` has the compiled one."""

import functools
import math
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vr_agents.model.encoding import Encoder
from vr_agents.model.learned import Model
from vr_agents.simulators import rollouts
from vr_agents.simulators.chance import CRN_MODES
from vr_agents.simulators.protocol import CONFIG, GAINS, Handle, linked
from vr_envs.cloning.copying.cloner import clone
from vr_envs.cloning.inspection import verdicts
from vr_envs.cloning.inspection.peeking import Verdict
from vr_envs.cloning.inspection.spec import EnvSpec
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.frame import NO_VARIATE, VARIATES, Floats, Mask, Observation
from vr_envs.jit.interpreting import interpret
from vr_envs.spaces.action_rows import ActionRows
from vr_envs.spaces.actions import MOST_ACTIONS, Actions

_NEGLIGIBLE_WEIGHT = 1e-3  # A reward at the horizon does not matter if it is discounted below this.
_SLICE_SECONDS = 0.05  # Compiled code cannot hear Ctrl-C, so it returns about this often.
_SLICE_GROWTH = 8  # A slice is at most so many times all before it, since the first rates are rough.

STRONGEST = "(the strongest)"  # As an opponent, it is the best policy that a backend has by itself.


def next_slice(done: int, elapsed: float) -> int:
    """How many simulations to run in one call, after `done` of them took `elapsed` seconds."""
    return min(int(done / max(elapsed, 1e-9) * _SLICE_SECONDS) + 1, _SLICE_GROWTH * done)


@dataclass(frozen=True)
class Needs:
    """What decides how an env can be simulated.

    Attributes:
        policy: plays rollouts: None, a heuristic's name, a `Model`, a `Network`, an agent or a function.
        model: a `Model` that reads the observations.
        encoder: if given, it writes the observations as features.
        guides: any other networks and functions that read them.
        batch_size: the slots that the user asked for.
        simulations, workers: of one decision, to say when that will be slow.
        most_listed: the most combinations of an action's parts that are numbered as whole actions.
        opponent: who moves for the other seats, within each step.
        reads_rivals: whether hidden state is to agree with their earlier moves, as that policy's.
        plays_episodes: whether the backend is to play real episodes too, from their reset on.
        every_seat: whether the caller moves for all, even where moves are simultaneous.
        as_the_env: whether steps and observations must be the env's own, so that an agent who is its
            opponent moves within each step.
    """

    policy: Any = None
    model: Model | None = None
    guides: tuple[Any, ...] = ()
    batch_size: int | None = None
    simulations: int | None = None
    workers: int = 1
    encoder: Encoder | None = None
    most_listed: int = MOST_ACTIONS
    opponent: Any = None
    reads_rivals: bool = False
    plays_episodes: bool = False
    every_seat: bool = False
    as_the_env: bool = False
    policy_name: str = "rollout_policy"  # Errors call the policy by this name.

    @property
    def guided_by_functions(self) -> bool:
        """Whether there are guides, and all take arrays of observations. A `Network` takes the env's own."""
        return bool(self.guides) and all(map(callable, self.guides))

    @property
    def reads_observations(self) -> bool:
        readers = self.encoder is not None or bool(self.guides) or self.as_the_env
        return readers or not isinstance(self.policy, str | None)


@dataclass(frozen=True)
class Config:
    """How to simulate. `UCT` describes the first seven.

    Attributes:
        features: how many of an observation's numbers compiled code will ask for.
        candidates: where actions are in parts, how many the caller will keep in `actions`.
        rolls_out: whether the rollout policy is ever asked within a simulation.
        follows_episodes: whether the caller keeps anything from one position of an episode to the next.
    """

    crn: str = "aligned"
    crn_depth: int = 0
    antithetic: bool = False
    control_variates: str = "off"
    gamma: float = 1.0
    horizon: int | None = None
    on_peeking: str = "warn"
    slots: int = 1
    features: int = 0
    follows_episodes: bool = False
    candidates: int = 0
    rolls_out: bool = True


@dataclass
class Episode:
    """Real episodes in one env. `start` resets that with a seed, and gives it, its observation and info."""

    start: Callable[[int], tuple[Any, Any, Any]]
    state: Any = None  # The simulator's to use.


class States(NamedTuple):
    """Simulations that are kept apart. `save` and `load` take the `arrays`, and Python has the `objects`."""

    arrays: Any
    objects: list[Any]


class Shown(NamedTuple):
    """What the movers of some simulations see.

    Attributes:
        observations: a list of them as the env gave them, or an array of their numbers.
        players: the game's, with any opponents that the env plays itself.
        beside_masks: whether the env gives such numbers in a dict, with the mask.
    """

    observations: Any
    masks: Mask
    players: int
    space: Any = None
    beside_masks: bool = False


class Backend(ABC):
    """Make one, read its `spec`, `configure` it once, and then `attach` it to each position.

    Attributes:
        handle: what compiled code gets in its place.
        actions: the mover's `ActionIndex` or `ActionParts`.
        first_slice: the simulations to run before a caller first looks at the clock.
        default_horizon: the most steps in a simulation, unless the user says.
        copies_exactly: whether a simulation is known to keep all of the root's hidden state.
        leads_to: if given, whether the state with one key has been seen to lead to that with another.
        last_choice: the index of the action that a planner last chose in it.
    """

    operations: ModuleType
    first_slice: int
    default_horizon: int
    spec: EnvSpec
    actions: Actions
    handle: Handle
    copies_exactly = False
    leads_to: Callable[[int, int], bool] | None = None
    last_choice: int | None = None
    _doubts: tuple[str, ...] = ()

    @property
    def path(self) -> str:
        """It says where the env's rules run, as a plan reports it."""
        return "python" if self.spec.calls_python else "compiled"

    @property
    def action_space(self) -> Any:
        return self.actions.space

    def configure(self, config: Config) -> None:
        self.config, self.record = config, np.zeros(1, CONFIG)
        fields = {"players": self.spec.players, "redeals": self.spec.hidden, "gamma": config.gamma}
        fields |= {"constrained": self.spec.constrained, "slots": config.slots}
        fields |= {"crn": CRN_MODES.index(config.crn), "crn_depth": config.crn_depth}
        fields |= {
            "antithetic": config.antithetic,
            "variate": VARIATES.get(config.control_variates, NO_VARIATE),
        }
        for name, value in fields.items():
            self.record[name] = value
        self.horizon, self.steps_left, self._warned = 0, math.inf, False
        self.verdict, self._checked = verdicts.NEVER_CLONES, lambda: None
        self._gains = np.zeros(config.slots, GAINS)
        self._open()

    def attach(self, view: EnvView, observation: Any, info: Any, judged: bool = True) -> bool:
        """Simulate from here. Returns whether this is a later position of the last episode.

        If it is `judged`, the verdict on peeking is found again in each new env, and the user told of it.
        """
        steps_left, continues = self._move_to(view, observation, info)
        self.limit_horizon(steps_left)
        if judged:
            known, env = self.verdict, view.identity
            if self._checked() is not env or self._has_new_secret(view):
                self.verdict, self._checked = self._check_peeking(view), weakref.ref(env)
            verdicts.respond(self.verdict, self.spec.name, self.config.on_peeking, self.verdict != known)
        return continues

    def limit_horizon(self, steps_left: float) -> None:
        horizon = int(min(self.config.horizon or self.default_horizon, steps_left))
        self.steps_left = steps_left
        if horizon != self.horizon:
            self.horizon = self.record["horizon"] = horizon

    def run(self, function: Callable[..., Any], *arguments: Any, interpreted: bool = False) -> Any:
        """Call a `portable` function, with this simulator as its first argument."""
        entry = linked(function, self.operations)
        return interpret(entry, self.handle, *arguments) if interpreted else entry(self.handle, *arguments)

    def sample(self, seed: int, candidate: int, visits: range, actions: Sequence[Any] = ()) -> Floats:
        """The mover's returns: after `actions`, the rollout policy plays. A game's variate adjusts them."""
        returns, compiled = np.empty(len(visits)), not self.spec.calls_python
        coefficient = self.spec.control_variates.get(self.config.control_variates, 0.0) * compiled
        chance = (seed, candidate, visits.start)
        self.run(rollouts.sample, self._gains, self._encode(actions), chance, coefficient, returns)
        return returns

    def peeking(self) -> dict[str, Any]:
        """A plan's fields."""
        return {
            "peeking": self.verdict.word,
            "peeking_note": verdicts.describe(self.verdict, self.spec.name),
        }

    def doubts(self) -> tuple[str, ...]:
        """Why the values since `cut_short` was cleared may be wrong. Each is also a warning, once."""
        unasked = self.config.horizon is None and self.horizon < self.steps_left
        matters = unasked and self.config.gamma**self.horizon > _NEGLIGIBLE_WEIGHT
        if not (matters and self.record[0]["cut_short"]):
            return self._doubts
        doubt = (
            f"Simulations were cut at the default horizon of {self.horizon:,} steps, so later rewards "
            "count as 0. Set horizon=, to look further or to accept that."
        )
        if not self._warned:
            self._warned = True
            warnings.warn(doubt, stacklevel=3)
        return (doubt, *self._doubts)

    def repeats_exactly(self, actions: Sequence[int]) -> bool:
        """Whether these root actions are as certain as they seemed. If not, no step will seem so again."""
        return True

    def action_at(self, index: int) -> Any:
        """The env's action for an index."""
        return self.actions.action(self.handle.actions[index] if self.spec.parts else index)

    def _action_rows(self) -> Floats:
        return np.zeros((1 + self.config.candidates if self.spec.parts else 0, self.spec.parts))

    @abstractmethod
    def enter(self, episode: Episode) -> None:
        """In place of `attach`: the root is where this real episode stands, and `reset` begins its next."""

    def snapshot(self, view: EnvView) -> EnvView:
        """A view to attach to, in place of an env that may be stepped meanwhile."""
        return EnvView(clone(view.env, 0))

    @functools.cached_property
    def action_rows(self) -> list[ActionRows]:
        """Each player's codec for batches. Those whose actions are alike share one."""
        own = list(map(self.actions_of, range(self.spec.players)))
        alike = all(one.space == own[0].space for one in own[1:])
        return [ActionRows(own[0])] * len(own) if alike else list(map(ActionRows, own))

    @abstractmethod
    def use_policy(self, policy: Any) -> bool:
        """Make this the rollout policy if the backend can ask it by itself. Returns whether it can."""

    @abstractmethod
    def new_states(self, count: int) -> States:
        """Room for so many, each of which must be saved before it is read."""

    def hold(self, states: States) -> None:
        """The next calls of `save` and `load` mean these states."""
        self._held = states.objects

    @abstractmethod
    def fork(self, states: States, rows: NDArray[np.intp]) -> States:
        """Exact copies of these rows, with their hidden state and their chance."""

    @abstractmethod
    def observations(self, states: States) -> Any:
        """A list of each one's as the env gave it, or an array of their numbers."""

    @abstractmethod
    def env_of(self, states: States, row: int, root: EnvView) -> Any:
        """An env that stands where this row does, for an agent to read."""

    def shown(self, slots: NDArray[np.int64], features: Observation, masks: Mask) -> Shown | None:
        """For `Needs.guides`. Compiled code has written a row for each slot. It is None at an unseen root."""
        raise NotImplementedError

    def info_of(self, states: States, row: int, root: EnvView) -> Any:
        """The row's latest `info`, or None where that holds no more than the mask."""
        return None

    def actions_of(self, player: int) -> Actions:
        """Any player's codec, as `actions` is that of the mover at the root."""
        return self.actions

    def name_of(self, index: int) -> str:
        return str(self.action_at(index))

    @abstractmethod
    def last_run(self) -> tuple[int, bool]:
        """Slot 0's steps, and whether the env may have drawn chance in them."""

    @abstractmethod
    def _open(self) -> None:
        """Make the `handle`."""

    @abstractmethod
    def _move_to(self, view: EnvView, observation: Any, info: Any) -> tuple[float, bool]:
        """Returns the most decisions left, and whether the last episode goes on."""

    def _encode(self, actions: Sequence[Any]) -> Any:
        """The env's actions as rows of numbers."""
        numbers = [self.actions.index(action) for action in actions]
        return np.array(numbers, float).reshape(-1, max(self.spec.parts, 1))

    def _check_peeking(self, view: EnvView) -> Verdict:
        return verdicts.verdict_on(view)

    def _has_new_secret(self, view: EnvView) -> bool:
        return False
