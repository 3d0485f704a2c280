"""One player's belief, as a set of samples that follows an episode.

A particle filter brings the last samples up to date with fresh chance, and so knows nothing of the truth.
Where none then shows what was seen, the real episode stands in, as it is itself a sample of the belief.
From there Metropolis-Hastings moves on the trace renew the samples, or forget the truth (compare Gilks and
Berzuini, 2001). Each move draws all sites again that have not been found to matter, and perhaps one that has.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np

from vr_envs.cloning.belief.history import History
from vr_envs.cloning.belief.replays import RIVAL, Replayer, Sample
from vr_envs.cloning.belief.tape import Address, Place, Proposal, Site

# These count for each sample: the filter's tries at a turn, the moves, and those that forget the truth.
_TRIES, _MOVES, _BURN_IN = 2, 2, 2
_PERSISTENCE = 64  # So many more may go to sites that seldom move.
_CLEAN_RUNS = 3  # So many replays in a row must succeed before the search for sites that matter ends.
_MOST_SEARCHES = 500
_MANY, _SPOT_CHECKS = (
    4,
    8,
)  # After so many of a draw's sites have mattered, so many others speak for the rest.
_PATIENCE = 4  # A site that has failed so often, and never moved, is tried a quarter as often.


def _kind(site: Site) -> tuple[Address, int]:
    """Sites of one kind differ only in their step."""
    return site[0][1], site[1]


class Belief:
    """
    Attributes:
        tied: the sites that have been found to matter to what was seen, by their draw.
        from_truth: whether the samples descend from the real episode.
        unforgotten: the sites that are only partly shown, and yet could not be moved from their true values.
        effects: a place for the check to keep what it has found of each site.
    """

    def __init__(self, replayer: Replayer, size: int) -> None:
        self.replayer, self._size, self._rng = replayer, size, replayer.rng
        self.samples, self.from_truth = list[Sample](), False
        self.tied = defaultdict[Place, set[int]](set)
        self._delays: dict[tuple[Address, int], int] = {}  # The fewest steps after which a kind has mattered.
        self.unforgotten, self.effects = list[Site](), dict[Site, Any]()
        self._failed_at, self._redrawn = defaultdict[Site, set[int]](set), set[Site]()
        self._coming: list[Site] = []
        self._moved, self._failed = Counter[Any](), Counter[Any]()

    def follow(self, history: History, real: Any) -> list[Sample]:
        """`history` goes on from the last one, and `real` stands at its end."""
        if self.samples and len(self.samples[0].trace) == len(history.events):
            return self.samples
        with self.replayer.interceptor.sparing():
            self.replayer.catch_up(history, real)
            self._steps, self._coming = len(history.events), []
            chains = self._filter()
            lost = not chains
            self.from_truth |= lost
            chains = chains or [self.replayer.truth]
            chains[0] = self._find_ties(chains[0])
            if lost:
                chains[0] = self._forget(chains[0])
            samples = []
            for at in itertools.islice(itertools.cycle(range(len(chains))), self._size):
                chains[at] = self._renewed(chains[at])
                samples.append(chains[at])
        self.samples = samples
        return samples

    def _filter(self) -> list[Sample]:
        """Those that survive each of the viewer's turns since the last. Rivals make their real moves."""
        replayer, parents = self.replayer, list[Any](self.samples) or [None]
        done, truth = len(self.samples[0].trace) if self.samples else 0, replayer.truth.trace
        for turn in sorted({*(step for step in replayer.views if step >= done), self._steps - 1}):
            moves = [step for step in range(done, turn + 1) if RIVAL in truth[step]]
            proposal = Proposal(truth, {(step, RIVAL): (0,) for step in moves})
            order, survivors = self._rng.permutation(len(parents)).tolist(), list[Sample]()
            for at in itertools.islice(itertools.cycle(order), _TRIES * self._size):
                if found := replayer.run(proposal, turn + 1, parents[at]):
                    weight = sum(found[0].trace[step][RIVAL].log_weight for step in moves)
                    survivors += [found[0]] * (not weight or self._rng.random() < math.exp(weight))
                if len(survivors) == self._size:
                    break
            if not (parents := survivors):
                break
            done = turn + 1
        return parents

    def _forget(self, sample: Sample) -> Sample:
        """A site whose moves fail at different steps is not simply shown. It may be a word that few fit."""
        self._redrawn, self.unforgotten, tries = set(), [], _PERSISTENCE * self._size
        for _ in range(_BURN_IN * self._size):
            sample = self._move(sample, self._next_site()) or sample
        for site in [site for site, steps in self._failed_at.items() if len(steps) > 1]:
            self._failed_at[site].clear()
            for count in itertools.count():
                if site in self._redrawn or (count >= self._size and len(self._failed_at[site]) < 2):
                    break
                if (tries := tries - 1) < 0:
                    self.unforgotten.append(site)
                    break
                sample = self._move(sample, site, alone=True) or sample
        return sample

    def has_moved(self, site: Site) -> bool:
        """Whether any site of its kind has."""
        return self._moved[_kind(site)] > 0

    def _sites(self, sample: Sample, steps: int) -> list[Site]:
        return [
            ((step, address), at)
            for step, draws in enumerate(sample.trace[:steps])
            for address, draw in draws.items()
            for at in range(draw.sites)
            if at not in self.tied.get((step, address), ())
        ]

    def _find_ties(self, sample: Sample) -> Sample:
        """Tie sites until a replay succeeds with all the others drawn again."""
        for (step, address), at in self._sites(sample, self._steps) if self._delays else ():
            if self._steps - step > self._delays.get((address, at), math.inf):
                self.tied[step, address].add(at)
        clean, found = 0, Counter[Place]()
        while clean < _CLEAN_RUNS and found.total() < _MOST_SEARCHES:
            state = self._rng.bit_generator.state
            if run := self.replayer.run(Proposal(sample.trace, self.tied, rigid=self.tied), self._steps):
                sample, clean = run[0], clean + 1
                continue
            failed, clean = self.replayer.failure[0], 0
            if (site := self._culprit(sample, failed + 1, state)) is None:
                break
            (place, at), found[site[0]] = site, found[site[0]] + 1
            self.tied[place].add(at)
            self._delays[_kind(site)] = min(failed - place[0], self._delays.get(_kind(site), failed))
            if found[place] == _MANY:
                self._tie_all_if_shown(sample, place)
        return sample

    def _culprit(self, sample: Sample, steps: int, state: Any) -> Site | None:
        """Bisect for a site that must be kept, under the chance that has just failed."""

        def succeeds(count: int) -> bool:
            kept = defaultdict(set, {place: set(sites) for place, sites in self.tied.items()})
            for place, at in sites[:count]:
                kept[place].add(at)
            self._rng.bit_generator.state = state
            return self.replayer.run(Proposal(sample.trace, kept, rigid=self.tied), steps) is not None

        def distance(site: Site) -> tuple[bool, int]:
            """The next of a row that is being revealed comes first, and then the newest."""
            return self.tied.get(site[0], set()).isdisjoint((site[1] - 1, site[1] + 1)), -site[0][0]

        sites = self._sites(sample, steps)
        sites = sorted((sites[at] for at in self._rng.permutation(len(sites))), key=distance)
        low, high, onward = 0, min(1, len(sites)), self._rng.integers(2**62)
        while not succeeds(high) and low < len(sites):
            low, high = high, min(4 * high, len(sites))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if succeeds(middle) else (middle, high)
        self._rng.bit_generator.state = np.random.PCG64(onward).state
        return sites[low] if low < high else None

    def _tie_all_if_shown(self, sample: Sample, place: Place) -> None:
        """To search for each of an image's noisy pixels would take too long."""
        every = range(sample.trace[place[0]][place[1]].sites)
        others = [at for at in every if at not in self.tied[place]]
        if len(others) > _SPOT_CHECKS:
            tried = [others[0], others[-1], *self._rng.choice(others, _SPOT_CHECKS).tolist()]
            if not any(self.moves_alone(sample, (place, at)) for at in tried):
                self.tied[place] = set(every)

    def moves_alone(self, sample: Sample, site: Site) -> bool | None:
        """Whether a replay succeeds in which this site alone is drawn again; None if it came out the same."""
        run = self.replayer.run(Proposal(sample.trace, None, site), self._steps)
        return (run[1].changed or None) if run else False

    def _next_site(self) -> Site | None:
        """Recent sites are tried most, and those that are plainly shown hardly ever."""
        if not self._coming:
            sites = [(place, at) for place, own in self.tied.items() for at in own]
            weights = np.array([self._promise(site) for site in sites])
            chosen: Collection[int] = (
                self._rng.choice(len(sites), 16, p=weights / weights.sum()) if sites else ()
            )
            self._coming = [sites[at] for at in chosen]
        return self._coming.pop() if self._coming else None

    def _promise(self, site: Site) -> float:
        step, failures = site[0][0], 0 if self._moved[_kind(site)] else self._failed[_kind(site)]
        return 1 / (1 + failures / _PATIENCE) ** 2 / (self._steps - step if step else 1)

    def _move(self, sample: Sample, site: Site | None, alone: bool = False) -> Sample | None:
        run = self.replayer.run(Proposal(sample.trace, None if alone else self.tied, site), self._steps)
        if run and self._rng.random() >= run[1].acceptance():
            return None
        if site and (run is None or run[1].changed):
            (self._moved if run else self._failed)[_kind(site)] += 1
        if site and run:
            self._redrawn.add(site)
        elif site:
            self._failed_at[site].add(self.replayer.failure[0])
        return run and run[0]

    def _renewed(self, sample: Sample) -> Sample:
        """Where every tied site has so far proved to be shown, few replays are spent on them."""
        moved = sample
        for _ in range(_MOVES if self._moved else int(self._rng.random() < 1 / _PATIENCE)):
            if site := self._next_site():
                moved = self._move(moved, site) or moved
        return moved if moved is not sample else self._move(sample, None) or sample
