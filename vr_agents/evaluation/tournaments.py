"""A round robin in duplicate play, and Elo ratings from it."""

import itertools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vr_agents.display.text import align, html_table, printable
from vr_agents.evaluation.result import Estimate, Result, peeking_notes, result_notes, student_estimate
from vr_agents.evaluation.running import Run
from vr_agents.evaluation.storage import TOURNAMENT_FILE
from vr_agents.evaluation.task import as_rival, define_task
from vr_agents.runs.store import Format, RunStore
from vr_envs.cloning.inspection.peeking import NO, Verdict, worst
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_int

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = Format("vr-planning tournament", 1)
_POINTS = 400 / math.log(10)  # Elo points for a unit of log odds.


def fit_ratings(count: int, shares: Floats) -> list[Estimate]:
    """Bradley and Terry's model, with a mean rating of 0.

    `shares` has a row for each pair, in the order of `itertools.combinations`, and a column for each deal:
    the first one's share of that deal's points. Pairs meet the same deals, so errors are measured over
    those. Each pair is given one more drawn game, which keeps the rating of an unbeaten agent finite.
    """
    pairs, deals = np.array(list(itertools.combinations(range(count), 2))), shares.shape[1]
    signs, ratings = np.eye(count)[pairs[:, 0]] - np.eye(count)[pairs[:, 1]], np.zeros(count)
    means = (shares.sum(axis=1) + 0.25) / (deals + 0.5)
    for _ in range(100):
        expected = 1 / (1 + np.exp(-signs @ ratings))
        inverse = np.linalg.pinv(signs.T * (expected * (1 - expected)) @ signs, hermitian=True, rcond=1e-12)
        ratings += np.clip(inverse @ signs.T @ (means - expected), -1, 1)
    ratings -= ratings.mean()
    # A pair that always ended alike would seem certain, so one of its deals counts as drawn.
    spread = shares.copy()
    spread[np.ptp(shares, axis=1) == 0, 0] = 0.5
    weights = _POINTS * inverse @ signs.T
    measured = (weights @ spread).std(axis=1, ddof=1) / math.sqrt(deals)
    # In few deals the pairs' errors can cancel exactly, so the least is that of one drawn game in each pair.
    errors = np.maximum(measured, np.linalg.norm(weights, axis=1) * 0.25 / deals)
    return [student_estimate(_POINTS * ratings[at], (errors[at], deals - 1)) for at in range(count)]


@dataclass(frozen=True, eq=False, repr=False)
class Tournament:
    """What `tournament` found. Printing it gives the table.

    Attributes:
        names: the agents, in the order given.
        results: for each pair of names, the first one's games: 1 for a win, 0 for a draw, and -1. With
            more than two players, that is averaged over the other agent's seats.
    """

    title: str
    names: tuple[str, ...]
    results: dict[tuple[str, str], Result]

    @property
    def ratings(self) -> dict[str, Estimate]:
        """The ratings are in Elo points, with a mean of 0. The strongest agent comes first."""
        shares = np.array([(one.samples + 1) / 2 for one in self.results.values()])
        found = zip(self.names, fit_ratings(len(self.names), shares), strict=True)
        return dict(sorted(found, key=lambda item: -item[1].mean))

    def _outcomes(self, name: str, rival: str) -> Floats:
        return (
            self.results[name, rival].returns
            if (name, rival) in self.results
            else -self.results[rival, name].returns
        )

    def _count(self, outcome: int) -> dict[str, int]:
        return {
            name: sum(
                int(np.sum(np.sign(self._outcomes(name, rival)) == outcome))
                for rival in self.names
                if rival != name
            )
            for name in self.names
        }

    @property
    def wins(self) -> dict[str, int]:
        return self._count(1)

    @property
    def draws(self) -> dict[str, int]:
        return self._count(0)

    @property
    def losses(self) -> dict[str, int]:
        return self._count(-1)

    @property
    def cross_table(self) -> dict[str, dict[str, float]]:
        """Each agent's share of the points against each other. A draw counts a half."""
        return {
            name: {
                rival: float(self._outcomes(name, rival).mean() + 1) / 2
                for rival in self.names
                if rival != name
            }
            for name in self.names
        }

    @property
    def duplicate_saving(self) -> float:
        """How many times the games it would take to be as accurate on separate chance."""
        apart = sum(one.returns.var() / one.duplicates for one in self.results.values())
        together = sum(one.samples.var() for one in self.results.values())
        return float(apart / together) if together else math.inf

    def _rows(self) -> list[list[str]]:
        ratings, table, counts = self.ratings, self.cross_table, (self.wins, self.draws, self.losses)
        rows = [["agent", "Elo", "won", "drawn", "lost", *(f"v {at + 1}" for at in range(len(ratings)))]]
        for at, (name, rating) in enumerate(ratings.items(), 1):
            shares = [f"{table[name][rival]:.2f}" if rival != name else "-" for rival in ratings]
            rows.append([f"{at} {name}", f"{rating:+}", *(str(count[name]) for count in counts), *shares])
        return rows

    def _heading(self) -> str:
        games = len(next(iter(self.results.values())).episodes)
        return f"{printable(self.title)}: {games} games a pair in duplicate, with 95% intervals"

    def _notes(self) -> list[str]:
        named = {" against ".join(pair): result for pair, result in self.results.items()}
        saving = f"On separate chance this would take {self.duplicate_saving:.1f} times the games."
        return [saving] * math.isfinite(self.duplicate_saving) + [
            *result_notes(named),
            *peeking_notes(named.values()),
        ]

    def __repr__(self) -> str:
        return "\n\n".join([self._heading(), align(self._rows()), *self._notes()])

    def _repr_html_(self) -> str:
        return html_table(self._heading(), self._rows(), self._notes())

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the ratings with their intervals, and save the figure if `path` is given."""
        from vr_agents.display.figures import literal, new_figure, saved

        figure, (axes,) = new_figure(1, 7, 1.4 + 0.35 * len(self.names))
        ratings, places = self.ratings, range(len(self.names))
        means, margins = zip(*((one.mean, one.margin) for one in ratings.values()), strict=True)
        axes.errorbar(means, places, xerr=margins, fmt="o", capsize=3)
        axes.set_yticks(places, [literal(name[:40]) for name in ratings])
        axes.set(ylim=(len(places) - 0.5, -0.5), xlabel="Elo points, with their 95% intervals")
        axes.set_title(literal(self.title[:60]), fontsize=11)
        return saved(figure, path)


def _joined(own: Result, rivals: Result | None) -> Result:
    """Each deal's games with each agent alone in turn, all from the first one's side."""
    if rivals is None:
        return own
    turned = rivals.episodes.copy()
    turned["return"] = -turned["return"]
    episodes = np.hstack([rows.reshape(-1, own.duplicates) for rows in (own.episodes, turned)]).ravel()
    peeking = worst([Verdict(one.peeking or NO, one.peeking_reason) for one in (own, rivals)])
    notes = tuple(dict.fromkeys(own.notes + rivals.notes))
    return Result(episodes, False, *peeking, notes=notes, duplicates=2 * own.duplicates)


def tournament(
    agents: Mapping[str, Any],
    env: Any,
    games: int = 200,
    *,
    seed: int | None = 0,
    workers: int = 1,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Tournament:
    """Play every pair of `{name: agent}` with the same chance from every seat.

    With more than two players, each of a pair plays in every seat, against copies of the other.

    Args:
        env: a PettingZoo id, a function that makes such an env, or one of our games' ids.
        games: for each pair, rounded up to whole rounds of the seats. The higher return wins a game.
        out: a folder that gets an ordinary run for each pair. The same call resumes from it.

    The other arguments are `evaluate`'s.
    """
    if (
        not isinstance(agents, Mapping)
        or len(agents) < 2
        or not all(isinstance(name, str) for name in agents)
    ):
        raise InputError(f"agents must be a dict of two or more names and their agents, not {agents!r}")
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be a folder's path, not {out!r}")
    players = {name: as_rival(one) for name, one in agents.items()}
    store = RunStore(None if out is None else Path(out, TOURNAMENT_FILE), FORMAT)
    seed, games, runs = store.seed(seed), check_int("games", games, 4), dict[tuple[str, str], Run]()
    for one, other in itertools.permutations(players, 2):
        if (other, one) in runs and runs[other, one].task.duplicates == 2:
            continue  # Those are the same games.
        task = replace(define_task(env, env_kwargs, players[other], duplicate=True), by_outcome=True)
        played = games if task.duplicates == 2 else max(-(-games // 2), 2 * task.duplicates)
        runs[one, other] = Run(task, played, seed, workers, scheduler, progress)
        runs[one, other].check([players[one]])
    settings = {"agents": list(players), "games": games, "seed": seed}
    store.require_same(settings, store.path and store.path.parent)
    store.save({"settings": settings})
    results = {}
    for (one, other), run in runs.items():
        folder = out and Path(out, "-".join(str(list(players).index(name) + 1) for name in (one, other)))
        results[one, other] = run.results({one: players[one]}, folder)[one]
    pairs = itertools.combinations(players, 2)
    return Tournament(
        task.name, tuple(players), {pair: _joined(results[pair], results.get(pair[::-1])) for pair in pairs}
    )
