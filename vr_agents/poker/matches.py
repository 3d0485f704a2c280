"""Whole heads-up hands between two `McRaise` players, in compiled code."""

import copy
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vr_agents.evaluation.episodes import EPISODE
from vr_agents.evaluation.result import Result, check_episodes
from vr_agents.evaluation.seeding import episode_seeds
from vr_agents.poker.decision import DECISION, Player, decide
from vr_agents.poker.mcraise import McRaise, as_player
from vr_agents.poker.sampling import Samples, new_samples
from vr_agents.runs.progress import show_progress
from vr_envs.core.frame import GAME_OVER, RUN, Floats, Record, seed_run
from vr_envs.jit import compiled
from vr_envs.jit.intrinsics import scratch_record
from vr_envs.omaha.betting import STATE, STREET_COUNT
from vr_envs.omaha.rules import advance, start, winnings
from vr_envs.support.checks import InputError, check_choice, check_seed
from vr_envs.support.seeds import derive_seed, seed_or_entropy

_MOST_DECISIONS = 3 * STREET_COUNT  # Of one player in a hand: a check, a raise and a call on each street.
_SAMPLES_A_BLOCK = 200_000  # A tenth of a second or so, after which Ctrl-C is noticed.


@compiled
def _play_hands(
    state: Record,
    agent: Player,
    opponent: Player,
    samples: Samples,
    seeds: NDArray[np.int64],
    mirrored: NDArray[np.bool_],
    returns: Floats,
    counts: NDArray[np.int64],
    decisions: NDArray[Any],
) -> None:
    """`agent` is player 0. Its decisions are written one after another, and counted for each hand."""
    run, theirs, made = scratch_record(RUN), scratch_record(DECISION), 0
    for hand in range(len(seeds)):
        seed_run(run, seeds[hand], mirrored[hand], False)
        start(state, returns[:0], run.dice)
        while state.player != GAME_OVER:
            own = state.player == 0
            decision = decisions[made] if own else theirs
            decide(state, agent if own else opponent, samples, decision)
            made += own
            counts[hand] += own
            advance(state, decision.action, run.dice)
        returns[hand] = winnings(state, 0)


def check_player(name: str, agent: Any) -> McRaise:
    """A copy, seeded as `evaluate` would seed it."""
    if not isinstance(agent, McRaise):
        raise InputError(f"{name} must be a McRaise, not {agent!r}; `evaluate` takes any agent")
    twin = copy.copy(agent)
    twin.reseed(0)
    return twin


def play_blocks(
    agent: McRaise, opponent: McRaise, episodes: int, seed: int, antithetic: bool
) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """Yields `EPISODE` rows, and the `DECISION`s that `agent` made in them."""
    most_samples = max(agent.samples, opponent.samples)
    state, samples = np.zeros(1, STATE)[0], new_samples(most_samples, 2)
    state["players"] = 2
    players = (as_player(agent), as_player(opponent))
    size = 2 + min(_SAMPLES_A_BLOCK // most_samples, 2000)
    for first in range(0, episodes, size):
        deals, mirrored = np.divmod(np.arange(first, min(first + size, episodes)), 1 + antithetic)
        env_seeds = episode_seeds(seed, deals.tolist())
        seeds = np.array([derive_seed("episode", env_seed) for env_seed in env_seeds])
        returns, counts = np.zeros(len(seeds)), np.zeros(len(seeds), np.int64)
        decisions = np.empty(_MOST_DECISIONS * len(seeds), DECISION)
        began = time.perf_counter()
        _play_hands(state, *players, samples, seeds, mirrored == 1, returns, counts, decisions)
        rows = np.zeros(len(seeds), EPISODE)
        rows["seconds"] = (time.perf_counter() - began) / (2 * len(seeds))
        rows["seed"], rows["return"], rows["decisions"] = env_seeds, returns, counts
        yield rows, decisions[: counts.sum()]


def duel(
    agent: McRaise,
    opponent: McRaise,
    episodes: int = 10_000,
    *,
    seed: int | None = 0,
    antithetic: bool = True,
    progress: bool = True,
) -> Result:
    """`agent`'s returns in heads-up hands against `opponent`, without leaving compiled code.

    They equal those of `evaluate(agent, "VR/OmahaHiLo-v0", env_kwargs={"opponent": opponent})` with the same
    `episodes`, `seed` and `antithetic`. Each player is charged half of the time.
    """
    players = check_player("agent", agent), check_player("opponent", opponent)
    antithetic = check_choice("antithetic", antithetic, [True, False])
    check_episodes(episodes, antithetic)
    blocks = play_blocks(*players, episodes, seed_or_entropy(check_seed(seed)), antithetic)
    parts = [next(blocks)[0]]
    if len(parts[0]) < episodes:  # Setting up a progress bar would cost more than a tuner's few hands.
        with show_progress("hands", episodes, progress) as advance_bar:
            advance_bar(len(parts[0]))
            for rows, _ in blocks:
                parts.append(rows)
                advance_bar(len(rows))
    return Result(np.concatenate(parts), antithetic)
