"""The bandit learners as agents."""

import inspect
from typing import Any

import gymnasium
import numpy as np

from vr_agents.agent import Agent
from vr_agents.bandits import memory as layout
from vr_agents.bandits.gradients import reweigh
from vr_agents.bandits.pulling import SUMS, choose_arm, learn, pull_many
from vr_envs.cloning.stepping.layers import layers
from vr_envs.core.chance import seed_chance
from vr_envs.core.frame import Floats, Records
from vr_envs.core.game import Game
from vr_envs.core.hosting import MatchHost
from vr_envs.core.kernel import refresh_mask
from vr_envs.support.checks import InputError, check_array, check_choice, check_int, check_real

_MOST_ARMS = 1_000_000
_LARGEST_REWARD = 1e100
_WORK_PER_SLICE = 5_000_000  # Arms times pulls between chances to hear Ctrl-C.


def is_bandit(game: Game | None) -> bool:
    return game is not None and "regret" in game.info_fields


def reports_regret(env: Any) -> bool:
    """Whether `env` is a compiled bandit with no wrapper, so that whole runs can be compiled."""
    return isinstance(env, MatchHost) and is_bandit(env.game)


class Learner(Agent):
    """Learns online: `act` chooses an arm, and `observe` reports its reward.

    With `arms=` it needs no env. It starts afresh on `reset`, in each episode of `evaluate`, and whenever it
    finds our bandit env newly reset.
    """

    def __init__(self, method: int, parameter: float, arms: int | None, seed: int | None) -> None:
        super().__init__(seed)
        self.arms = arms if arms is None else check_int("arms", arms, 2, _MOST_ARMS)
        self._memory = np.zeros(1, layout.MEMORY)
        self._memory["method"], self._memory["parameter"] = method, parameter
        self._rows: Records = np.zeros(0, layout.ARM)
        self._first_arm = 0

    def reset(self) -> None:
        """Forget everything learned."""
        self._start(len(self._rows) or self.arms or 0)

    def reseed(self, episode: int) -> None:
        super().reseed(episode)
        self.reset()

    def _start(self, count: int) -> None:
        if count:
            preferences = self._configure(count)
            self._rows = np.zeros(count, layout.ARM)
            self._rows["preference"], self._rows["by_rank"] = (
                preferences,
                np.argsort(-preferences, kind="stable"),
            )
            self._memory[["pulls", "mean_reward", "queued"]] = (0, 0.0, 0)
            seed_chance(self._memory[0]["chance"], self._next_seed(), False, True)
            reweigh(self._memory[0], self._rows)

    def _configure(self, count: int) -> Floats:
        """Check the settings against the number of arms, and return the first preferences."""
        return np.zeros(count)

    def _face(self, env: Any) -> None:
        count, first, fresh = len(self._rows) or self.arms, self._first_arm, False
        if env is not None:
            inner, space = layers(env)[-1], env.action_space
            if not isinstance(space, gymnasium.spaces.Discrete) or not 2 <= space.n <= _MOST_ARMS:
                raise InputError(f"a bandit learner needs a Discrete space of 2 or more arms, not {space}")
            if self.arms not in (None, space.n):
                raise InputError(f"arms is {self.arms}, but the env has {space.n}")
            if isinstance(inner, MatchHost):
                inner.match.require_running()
                fresh = (
                    reports_regret(inner) and inner.match.run["step"] == 0 and self._memory[0]["pulls"] > 0
                )
            count, first = int(space.n), int(space.start)
        if count is None:
            raise InputError("without an env, a learner needs arms= when it is made")
        if fresh or count != len(self._rows):
            self._start(count)
        self._first_arm = first

    def act(self, env: Any = None, observation: Any = None, info: dict[str, Any] | None = None) -> int:
        self._face(env)
        return self._first_arm + choose_arm(self._memory, self._rows)

    def observe(self, action: int, reward: float) -> None:
        """Learn from one pull. Bad input raises, and leaves the learner as it was."""
        count = len(self._rows) or self.arms
        if count is None:
            raise InputError("observe needs to know the arms: call act(env) first, or pass arms=")
        given, reward = (
            value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            for value in (action, reward)
        )
        arm = check_int("action", given, self._first_arm, self._first_arm + count - 1) - self._first_arm
        reward = check_real(
            "reward",
            float(reward) if isinstance(reward, bool | np.bool_) else reward,
            -_LARGEST_REWARD,
            _LARGEST_REWARD,
        )
        memory = self._memory[0]
        in_threes = memory["method"] in (layout.COORDINATE, layout.ANTITHETIC)
        if in_threes and not (memory["queued"] and memory["queue"][-memory["queued"]] == arm):
            raise InputError(
                f"action must be the arm that act last chose, not {action}: pulls come in planned threes"
            )
        self._face(None)
        learn(self._memory, self._rows, arm, reward)

    def prepare(self, env: Any, observation: Any = None, info: dict[str, Any] | None = None) -> None:
        self._face(env)
        if reports_regret(env):
            game = (env.match.kernel, env.match.frame, env.match.constants, env.match.state)
            pull_many(self._memory, self._rows, *game, 0, np.zeros(1, SUMS)[0], 0.0)
            refresh_mask(*game[:2])

    def play_episode(self, env: Any, stretches: int) -> Records:
        """Finish an episode of our bandit in compiled code. Returns totals over equal stretches of it."""
        self.pull_to_the_end(env, sums := np.zeros(stretches, SUMS))
        return sums

    def pull_to_the_end(self, env: Any, sums: Records) -> float:
        """`play_episode` into `sums`. The return does not depend on their number, even by rounding."""
        self._face(env)
        match, total = env.match, 0.0
        ends = np.linspace(0, match.state["steps"] - match.state["step"], len(sums) + 1).astype(np.int64)
        most = max(_WORK_PER_SLICE // len(self._rows), 1)
        game = (match.kernel, match.frame, match.constants, match.state)
        for stretch, count in zip(sums, np.diff(ends).tolist(), strict=True):
            for done in range(0, count, most):
                total = pull_many(self._memory, self._rows, *game, min(most, count - done), stretch, total)
        refresh_mask(match.kernel, match.frame)
        return total

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        shown = {name: vars(self)[name] for name in names if vars(self).get(name) is not None}
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


class _Softmax(Learner):
    def __init__(
        self, method: int, learning_rate: float, initial: Any, arms: int | None, seed: int | None
    ) -> None:
        self.learning_rate = check_real("learning_rate", learning_rate, 0, 1e12)
        self.initial_preferences = None if initial is None else check_array("initial_preferences", initial)
        if arms is None and self.initial_preferences is not None:
            arms = self.initial_preferences.size
        super().__init__(method, self.learning_rate, arms, seed)

    def _configure(self, count: int) -> Floats:
        if self.initial_preferences is not None and self.initial_preferences.shape != (count,):
            raise InputError(f"initial_preferences must be {count} numbers, one an arm")
        return np.zeros(count) if self.initial_preferences is None else self.initial_preferences

    @property
    def preferences(self) -> Floats:
        self._face(None)
        return self._rows["preference"].copy()

    @property
    def probabilities(self) -> Floats:
        """The softmax policy."""
        self._face(None)
        return self._rows["weight"] / self._memory[0]["total_weight"]


class GradientBandit(_Softmax):
    """Gradient ascent on a softmax policy (Sutton and Barto, section 2.8).

    Args:
        baseline: whether to subtract the mean of the earlier rewards.
        update: "all" moves every arm's preference after each pull. "coordinate", from Yu et al., draws
            one arm from the policy and moves only its preference, by the mean gradient of three pulls.
    """

    def __init__(
        self,
        learning_rate: float = 0.1,
        baseline: bool = True,
        *,
        update: str = "all",
        initial_preferences: Any = None,
        arms: int | None = None,
        seed: int | None = None,
    ) -> None:
        self.update = check_choice("update", update, ["all", "coordinate"])
        method = layout.ALL_ARMS if update == "all" else layout.COORDINATE
        super().__init__(method, learning_rate, initial_preferences, arms, seed)
        self._memory["baseline"] = self.baseline = check_choice("baseline", baseline, [True, False])


class AntitheticArmBandit(_Softmax):
    """Yu et al., following their equation 5. Each update takes three pulls, and a baseline would cancel.

    Args:
        m: how many of the likeliest other arms make up the first stratum: 1 to arms - 1. By default 4, or
            as many as there are.
        antithetic: False draws the two strata independently, the paper's stratified rival.
    """

    def __init__(
        self,
        learning_rate: float = 0.1,
        m: int | None = None,
        *,
        antithetic: bool = True,
        initial_preferences: Any = None,
        arms: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(layout.ANTITHETIC, learning_rate, initial_preferences, arms, seed)
        self.m = m if m is None else check_int("m", m, 1, self.arms and self.arms - 1)
        self._memory["paired"] = self.antithetic = check_choice("antithetic", antithetic, [True, False])

    def _configure(self, count: int) -> Floats:
        self._memory["m"] = min(4, count - 1) if self.m is None else check_int("m", self.m, 1, count - 1)
        return super()._configure(count)


class EpsilonGreedy(Learner):
    """Any arm with probability `epsilon`, else the best mean so far. An untried arm counts as 0."""

    def __init__(self, epsilon: float = 0.1, *, arms: int | None = None, seed: int | None = None) -> None:
        self.epsilon = check_real("epsilon", epsilon, 0, 1)
        super().__init__(layout.EPSILON_GREEDY, self.epsilon, arms, seed)


class UCB1(Learner):
    """Each arm once, then the highest mean + exploration * sqrt(ln t / pulls)."""

    def __init__(
        self, exploration: float = 2**0.5, *, arms: int | None = None, seed: int | None = None
    ) -> None:
        self.exploration = check_real("exploration", exploration, 0, _LARGEST_REWARD)
        super().__init__(layout.UPPER_BOUND, self.exploration, arms, seed)


class ThompsonSampling(Learner):
    """Each arm once, then the best draw from Gaussian posteriors.

    `noise` is a reward's standard deviation.
    """

    def __init__(self, noise: float = 1.0, *, arms: int | None = None, seed: int | None = None) -> None:
        self.noise = check_real("noise", noise, 0, _LARGEST_REWARD)
        super().__init__(layout.THOMPSON, self.noise, arms, seed)
