"""`Simulator`: many copies of any env, stepped as arrays under shared chance."""

import contextlib
import copy
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vr_agents.model.learned import Model, core_of
from vr_agents.players import check_guide
from vr_agents.simulators import batch
from vr_agents.simulators.backend import Backend, Config, Needs, States, next_slice
from vr_agents.simulators.choosing import choose_backend
from vr_agents.simulators.protocol import GAINS
from vr_agents.simulators.python.policies import follow
from vr_agents.simulators.stand_ins import Source, stand_ins
from vr_envs.cloning.inspection.verdicts import ON_PEEKING
from vr_envs.core.frame import GAME_OVER, Floats, Mask
from vr_envs.spaces.observations import is_masked_observation
from vr_envs.support.batches import stacked
from vr_envs.support.checks import InputError, check_choice, check_int, check_seed
from vr_envs.support.process import collector_paused
from vr_envs.support.seeds import derive_seed, seed_or_entropy

# With more combinations of an action's parts, a mask for each one would outweigh the copy itself.
_NEEDS = Needs(most_listed=256, every_seat=True, as_the_env=True, policy_name="policy")
_MOST_IDLE = 8

# An agent makes a simulator for each decision, and to study an env takes far longer than one decision.
_idle: dict[Any, tuple[weakref.ref[Any], Backend]] = {}


class _BadIndex(InputError, IndexError):
    """Python's own iteration ends at an `IndexError`."""


def _refusal(row: Any, actions: NDArray[Any], allowed: str) -> InputError:
    return InputError(f"actions has {actions[row].squeeze().tolist()} for copy {row}, which is not {allowed}")


def _keep_idle(key: Any, env: weakref.ref[Any], backend: Backend) -> None:
    _idle[key] = env, backend
    for oldest in list(_idle)[:-_MOST_IDLE]:
        _idle.pop(oldest, None)


class Simulator:
    """An env as it stands now, for an algorithm of your own. It runs on the same backends as the planners.

    The env is not changed, and to step it later does not change the simulator.

    Args:
        env: a Gymnasium or PettingZoo env that has been reset.
        observation: the env's latest, where it cannot be read from the env.
        info: the env's latest, where only that shows the action mask.
        seed: it fixes the chance of every scenario. With None, the chance is fresh.
        on_peeking: what to do where copies are found to know hidden state: "warn", "raise" or "allow".
    """

    def __init__(
        self,
        env: Any,
        observation: Any = None,
        info: dict[str, Any] | None = None,
        seed: int | None = 0,
        *,
        on_peeking: str = "warn",
    ) -> None:
        self._seed = derive_seed("simulator", seed_or_entropy(check_seed(seed)))
        config = Config(on_peeking=check_choice("on_peeking", on_peeking, ON_PEEKING))
        kind, make, (view, observation, info) = choose_backend(_NEEDS, env, observation, info)
        key = (kind, config, id(env))
        owner, backend = _idle.pop(key, (None, None))
        if backend is None or owner is None or owner() is not env:
            (backend := make()).configure(config)
        self._backend, self._view = backend, backend.snapshot(view)
        backend.use_policy(None)
        if isinstance(info, Mapping):  # An env may write into the same arrays and dicts at its next step.
            info = {
                name: np.copy(value) if isinstance(value, np.ndarray) else value
                for name, value in info.items()
            }
        backend.attach(self._view, copy.deepcopy(observation), info)
        self._limit = int(min(backend.steps_left, 2**62))
        self._lock, self._busy = threading.RLock(), False
        weakref.finalize(self, _keep_idle, key, weakref.ref(env), backend).atexit = False

    def copies(self, scenarios: ArrayLike) -> "Copies":
        """One copy for each scenario, with whatever the mover cannot see dealt again.

        Copies with equal numbers meet the same chance at the same moment, whatever they do. The scenario `~n`
        mirrors `n`: it gets 1 - u for each draw u that can be mirrored, and any other draw unchanged.
        """
        numbers = np.asarray(scenarios)
        if numbers.ndim != 1 or not (len(numbers) == 0 or numbers.dtype.kind in "iu"):
            raise InputError(f"scenarios must be a list of whole numbers, not {scenarios!r:.200}")
        if numbers.dtype.kind == "u" and numbers.max(initial=0) >= 2**63:
            raise InputError(f"scenarios must be below 2**63, unlike {numbers.max()}")
        numbers = numbers.astype(np.int64)
        with self._lock, collector_paused():
            with self._using_backend() as backend:
                states = backend.new_states(len(numbers))
            copies = Copies(self, states, np.zeros(len(numbers), np.int64), numbers)
            copies._run(batch.restart, self._seed, numbers)
        return copies

    @contextlib.contextmanager
    def _using_backend(self) -> Iterator[Backend]:
        """The backend has one slot, which all copies take in turn."""
        with self._lock:
            if self._busy:
                raise InputError(
                    "a policy cannot use the simulator that is asking it: give it a Simulator of its own"
                )
            self._busy = True
            try:
                yield self._backend
            finally:
                self._busy = False


class Copies:
    """Episodes side by side, which `Simulator.copies` makes. Every array has a row for each.

    `copies[indices]` gives new copies of some, which go on apart. Each keeps its scenario.
    """

    def __init__(
        self, simulator: Simulator, states: States, movers: NDArray[np.int64], scenarios: NDArray[np.int64]
    ) -> None:
        self._simulator, self._backend, self._view = simulator, simulator._backend, simulator._view
        self._states, self._movers, self._scenarios = states, movers, scenarios
        self._masks: Mask | None = None
        self._steps, self._is_whole = 0, True  # All that are still running have taken as many steps.

    def __len__(self) -> int:
        return len(self._movers)

    def __getitem__(self, indices: Any) -> "Copies":
        self._require_whole()
        try:
            rows = np.atleast_1d(np.arange(len(self))[indices])
            if rows.ndim != 1:
                raise IndexError("they have several dimensions")
        except (IndexError, TypeError, ValueError) as error:
            raise _BadIndex(
                f"indices must be whole numbers below {len(self)}, a slice, or a bool for each copy: {error}"
            ) from None
        with self._simulator._using_backend() as backend, collector_paused():
            states = backend.fork(self._states, rows)
        twin = Copies(self._simulator, states, self._movers[rows], self._scenarios[rows])
        twin._steps = self._steps
        return twin

    def __copy__(self) -> "Copies":
        return self[:]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Copies":
        return self[:]

    def __reduce__(self) -> Any:
        raise InputError("copies cannot be pickled: send the env, and make a Simulator where it arrives")

    @property
    def done(self) -> NDArray[np.bool_]:
        """Whether each one's episode has ended, by itself or at the env's time limit."""
        self._require_whole()
        return self._movers == GAME_OVER

    @property
    def movers(self) -> NDArray[np.int64]:
        """Who is to move, as an index of `possible_agents`. It is 0 in Gymnasium, and -1 once done."""
        self._require_whole()
        return np.minimum(self._movers, 0) if self._view.gym else self._movers.copy()

    @property
    def observations(self) -> Any:
        """What each one's mover observes. A `Dict` gives a dict of arrays, less any PettingZoo mask.

        In PettingZoo, the row of a finished copy has no meaning.
        """
        found = self._raw_observations()
        if isinstance(found, np.ndarray):
            return found
        if any(one is None for one in found):
            raise InputError(
                "this env does not show its current observation: pass Simulator(env, observation, info)"
            )
        view = self._view
        keyed = not view.gym and is_masked_observation(view.observation_spaces[0])
        return stacked([one["observation"] for one in found] if keyed else found)

    @property
    def action_masks(self) -> NDArray[np.bool_]:
        """Which actions each one may take. A finished copy has none.

        Where an action has parts, there is a column for each value of each whole part, as in sb3-contrib.
        """
        rows = self._backend.action_rows
        return max(rows, key=lambda one: one.actions.count).as_shown(self._own_masks()) & ~self.done[:, None]

    def step(self, actions: Any) -> Floats:
        """Play one action in each copy. An illegal one raises, and then no copy has moved.

        Returns each copy's reward, with a column for each player in PettingZoo. A finished copy ignores its
        action, and gets 0.
        """
        return self._by_player(self._step(self._checked(actions)))

    def play_out(self, policy: Any = None, horizon: int | None = None) -> Floats:
        """Play each copy on to its end, and return the sums of its rewards, in the form that `step` has.

        Args:
            policy: who plays for every mover: anything that `UCT` takes as `rollout_policy`. By default it is
                the game's own, or random play.
            horizon: the most steps to take. In a Python env it is 1000 by default, with a warning if that
                cuts an episode short.
        """
        policy = check_guide("policy", getattr(policy, "heuristic_name", policy))
        backend = self._backend
        steps = backend.default_horizon if horizon is None else check_int("horizon", horizon, 0, 2**61)
        returns = np.zeros((len(self), backend.spec.players))
        if isinstance(policy, Model):
            core_of(policy).meet(self._view)
        with self._simulator._lock:
            with self._simulator._using_backend():
                is_native = backend.use_policy(policy)
            if not is_native:
                self._play_out_in_python(policy, steps, returns)
            elif steps:
                self._masks = None
                self._run(batch.play_out, self._simulator._limit, steps, np.zeros(1, GAINS), returns)
                self._steps += steps
        if horizon is None and not self.done.all():
            warnings.warn(
                f"Copies were cut at the default horizon of {steps:,} steps, so later rewards count as 0. "
                "Set horizon=, to look further or to accept that.",
                stacklevel=2,
            )
        return self._by_player(returns)

    def __repr__(self) -> str:
        return f"<{len(self)} copies of {self._view.name}, {np.sum(self._movers == GAME_OVER)} done>"

    def _play_out_in_python(self, policy: Any, steps: int, returns: Floats) -> None:
        """It plays a policy that the backend cannot ask by itself.

        A network is called once for all copies.
        """
        ask, backend = follow(policy, "policy"), self._backend
        numbers = np.zeros((len(self), max(backend.spec.parts, 1)))
        for _ in range(steps):
            if not len(rows := np.flatnonzero(~self.done)):
                break
            seed = derive_seed("policy", self._simulator._seed, self._steps)
            source = Source(backend, self._view, self._states, backend.steps_left - self._steps)
            shown = (self._raw_observations(), self._own_masks(), self._movers, self._scenarios)
            chosen = ask(stand_ins(source, rows, *shown, seed))
            numbers[rows] = np.reshape(chosen, (len(rows), -1))
            returns += self._step(numbers)

    def _step(self, numbers: Floats) -> Floats:
        rewards, self._masks = np.zeros((len(self), self._backend.spec.players)), None
        self._run(batch.step, self._simulator._limit, numbers, rewards)
        self._steps += 1
        return rewards

    def _checked(self, actions: Any) -> Floats:
        """The actions as the backend takes them, if all are legal."""
        backend, masks, done = self._backend, self._own_masks(), self.done
        numbers, legal = np.zeros((len(self), max(backend.spec.parts, 1))), done
        for own in dict.fromkeys(backend.action_rows) if not done.all() else ():
            moves = np.array([one is own for one in backend.action_rows] + [False])[self._movers]
            given = own.read(actions, len(self))
            if (outside := moves & ~own.contain(given)).any():
                raise _refusal(outside.argmax(), given, f"in {own.space}")
            np.copyto(numbers, own.encode(given), where=moves[:, None])
            legal |= moves & own.obey(numbers, masks)
        if backend.spec.constrained and legal.all():
            self._run(batch.ask_constraint, numbers, legal.view(np.int8))
        if not legal.all():
            raise _refusal(legal.argmin(), given, "legal there: see action_masks")
        return numbers

    def _own_masks(self) -> Mask:
        if self._masks is None and self._steps == 0:
            self._masks = np.tile(self._backend.handle.root_mask, (len(self), 1))
        elif self._masks is None:
            masks = np.zeros((len(self), self._backend.spec.actions), np.int8)
            self._run(batch.look, masks)
            self._masks = masks
        return self._masks

    def _raw_observations(self) -> Any:
        self._require_whole()
        with self._simulator._using_backend() as backend:
            return backend.observations(self._states)

    def _by_player(self, rewards: Floats) -> Floats:
        if not self._view.gym:
            return rewards
        return rewards[:, (self._view.seat or 0) if rewards.shape[1] > 1 else 0].copy()

    def _run(self, function: Callable[..., Any], *arguments: Any) -> None:
        """One of `batch`'s loops, in slices, since compiled code cannot hear Ctrl-C."""
        self._require_whole()
        backend, done, more = self._backend, 0, self._backend.first_slice
        with self._simulator._using_backend():
            self._is_whole, began = False, time.perf_counter()
            backend.hold(self._states)
            while done < len(self):
                last = min(done + more, len(self))
                backend.run(function, self._states.arrays, self._movers, done, last, *arguments)
                done, more = last, next_slice(last, time.perf_counter() - began)
            self._is_whole = True

    def _require_whole(self) -> None:
        with self._simulator._lock:
            if not (self._is_whole or self._simulator._busy):
                raise InputError("an error or Ctrl-C stopped these copies halfway: make new ones")
