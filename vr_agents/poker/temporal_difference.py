"""TD(λ) with RPROP for McRaise's value network."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.poker.matches import check_player, play_blocks
from vr_agents.poker.mcraise import McRaise
from vr_agents.poker.networks import add_descent
from vr_agents.poker.opponent_model import MODEL_SIZE
from vr_agents.runs.progress import show_progress
from vr_envs.core.frame import Floats
from vr_envs.jit import compiled
from vr_envs.omaha.betting import FOLD
from vr_envs.support.checks import InputError, check_choice, check_int, check_real, check_seed
from vr_envs.support.seeds import derive_seed, seed_or_entropy

# These are from table 1 of Kocsis and Szepesvári.
_GROW, _SHRINK, _SMALLEST_STEP, _LARGEST_STEP = 1.2, 0.5, 1e-6, 1.0
_FIRST_STEP, _STEP_AFTER_SUPERVISION, _SUPERVISED_EPOCHS = 0.1, 0.005, 500
_MOST_EPISODES = 200_000  # An update keeps all its decisions in memory.


class _Fitter:
    """iRPROP⁻ on the squared error of a value network."""

    def __init__(self, agent: McRaise, step: float) -> None:
        self.agent = agent
        self.last_signs = np.zeros(len(agent.parameters) - MODEL_SIZE)
        self.steps = np.full_like(self.last_signs, step)

    def update(self, inputs: Floats, pots: Floats, takings: Floats) -> None:
        parameters, descent = self.agent.parameters, np.zeros_like(self.steps)
        add_descent(parameters[MODEL_SIZE:], inputs, pots, takings, descent)
        agreement = np.sign(descent) * self.last_signs
        factors = np.select([agreement > 0, agreement < 0], [_GROW, _SHRINK], 1.0)
        self.steps = np.clip(self.steps * factors, _SMALLEST_STEP, _LARGEST_STEP)
        self.last_signs = np.where(agreement < 0, 0.0, np.sign(descent))
        parameters[MODEL_SIZE:] += self.steps * self.last_signs
        self.agent.parameters = parameters


@compiled
def lambda_returns(
    values: Floats, counts: NDArray[np.int64], returns: Floats, decay: float, out: Floats
) -> None:
    """The target for each of `values`, of which hand i has `counts[i]` in a row and ends in `returns[i]`."""
    end = 0
    for hand in range(len(counts)):
        end += counts[hand]
        target = returns[hand]
        for index in range(end - 1, end - 1 - counts[hand], -1):
            out[index] = target
            target = (1 - decay) * values[index] + decay * target


def _play(agent: McRaise, opponent: McRaise, episodes: int, seed: int) -> tuple[NDArray[Any], NDArray[Any]]:
    rows, decisions = zip(*play_blocks(agent, opponent, episodes, abs(seed), True), strict=True)
    return np.concatenate(rows), np.concatenate(decisions)


def _imitate_search(agent: McRaise, episodes: int, seed: int) -> None:
    """Fit the network to the search's values of every legal raise and call, in the search's self-play."""
    teacher = McRaise(parameters=agent.parameters[:MODEL_SIZE], samples=agent.samples, seed=0)
    _, decisions = _play(teacher, teacher, episodes, seed)
    known = np.isfinite(decisions["values"])
    known[:, FOLD] = False
    examples = decisions["inputs"][known], decisions["pots"][known]
    takings = decisions["values"][known] + decisions["stakes"][known]
    fitter = _Fitter(agent, _FIRST_STEP)
    for _ in range(_SUPERVISED_EPOCHS):
        fitter.update(*examples, takings)


def _learn_from(rows: NDArray[Any], decisions: NDArray[Any], decay: float, fitter: _Fitter) -> None:
    taken, targets = (np.arange(len(decisions)), decisions["action"]), np.empty(len(decisions))
    lambda_returns(
        decisions["values"][taken], rows["decisions"].copy(), rows["return"].copy(), decay, targets
    )
    played = decisions["action"] != FOLD  # A fold's value is known exactly.
    inputs, pots, stakes = (decisions[field][taken][played] for field in ("inputs", "pots", "stakes"))
    fitter.update(inputs, pots, targets[played] + stakes)


def train_td(
    agent: McRaise,
    opponent: McRaise,
    updates: int = 100,
    *,
    episodes: int = 10_000,
    supervised: bool = False,
    decay: float = 0.9,
    step: float | None = None,
    seed: int | None = 0,
    callback: Callable[[int, McRaise], Any] | None = None,
    progress: bool = True,
) -> McRaise:
    """A copy of `agent`, a `McRaise("value")`, whose network has learned by playing `opponent` heads-up.

    Args:
        episodes: hands for each of the `updates`.
        supervised: first fit the network to the one-ply search's values, in `episodes` hands of self-play.
        decay: λ.
        step: RPROP's first change to each weight. By default 0.1, or 0.005 after a supervised start,
            which larger steps would undo.
        callback: gets the number of updates made and a copy of the agent, at the start and after each one.
    """
    learner, opponent = check_player("agent", agent), check_player("opponent", opponent)
    if learner.network != "value":
        raise InputError(f"agent must have network='value', not {learner.network!r}")
    check_int("updates", updates, 0)
    check_int("episodes", episodes, 1, _MOST_EPISODES)
    decay, seed = check_real("decay", decay, 0, 1), seed_or_entropy(check_seed(seed))
    supervised = check_choice("supervised", supervised, [True, False])
    if step is None:
        step = _STEP_AFTER_SUPERVISION if supervised else _FIRST_STEP
    fitter = _Fitter(learner, check_real("step", step, _SMALLEST_STEP, _LARGEST_STEP))
    if callback is not None and not callable(callback):
        raise InputError(
            f"callback must be a function of the update's number and the agent, not {callback!r}"
        )
    with show_progress("updates", updates, progress) as advance:
        if supervised:
            _imitate_search(learner, episodes, derive_seed("supervised", seed))
        for update in range(updates + 1):
            if update > 0:
                _learn_from(
                    *_play(learner, opponent, episodes, derive_seed("td", seed, update)), decay, fitter
                )
                advance(1)
            if callback is not None:
                callback(update, check_player("agent", learner))
    return learner
