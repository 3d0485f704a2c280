"""An episode's draws by their addresses, and replays in which some of them change.

Each number of a draw is a site, as is each place of a shuffle (Wingate et al., 2011).
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from vr_envs.cloning.belief.densities import Given, has_density, log_likelihood
from vr_envs.cloning.copying.contents import plain_bytes

Address = tuple[str, int, int]
"""A file, a line, and how many draws that line had made in the step."""
Place = tuple[int, Address]
"""It has the step too. The reset is step 0."""
Site = tuple[Place, int]

NUMBERS, ORDER, WHOLE = range(3)  # A draw's numbers can change apart; or change places; or only together.
_WITH_A_FREE_PLACE = 0.8  # The share of swaps that take the other place from those that are redrawn anyway.


class Draw(NamedTuple):
    kind: int
    method: str
    given: Given
    value: Any
    log_weight: float = 0.0  # That of a rival's move, by the model of it.

    @property
    def sites(self) -> int:
        return 1 if self.kind == WHOLE else np.size(self.value)


Trace = list[dict[Address, Draw]]


class Inconsistent(BaseException):
    """The replay has left the real episode. An env's `except Exception` must not catch it."""


class Proposal(NamedTuple):
    """The sites of `old` that are `kept` stay, but for the one that is `moved`. None keeps them all.

    A change in the parameters of a draw in `rigid` fails the replay, where otherwise it would be weighed.
    """

    old: Trace
    kept: Mapping[Place, Collection[int]] | None = None
    moved: Site | None = None
    rigid: Collection[Place] = ()


def _are_equal(one: Given, other: Given) -> bool:
    try:
        return one == other
    except ValueError:  # They hold arrays.
        return plain_bytes(one) == plain_bytes(other)


class Tape:
    """One run of an env. With no `rng` it only records what the env's own generators give.

    Attributes:
        changed: whether the moved site got another value.
        made: the traced generators that the run has made.
    """

    def __init__(self, trace: Trace, proposal: Proposal, rng: np.random.Generator | None) -> None:
        self.trace, self.rng, self._proposal = list(trace), rng, proposal
        self.changed, self.made, self.log_ratio = False, list[Any](), 0.0
        self._reweighed: tuple[list[Any], list[Any]] = ([], [])

    def next_step(self) -> None:
        step, old = len(self.trace), self._proposal.old
        self._step, self._old, self._counts = step, old[step] if step < len(old) else {}, dict[Any, int]()
        self.trace.append({})

    def address(self, file: str, line: int) -> Address:
        count = self._counts[file, line] = self._counts.get((file, line), -1) + 1
        return file, line, count

    def kept(self, address: Address, method: str) -> tuple[Draw | None, Collection[int]]:
        """The earlier draw at this address, and those of its sites that stay."""
        if (old := self._old.get(address)) is None or old.method != method:
            return None, ()
        _, kept, moved, _ = self._proposal
        sites = range(old.sites) if kept is None else kept.get((self._step, address), ())
        if moved and moved[0] == (self._step, address) and old.kind != ORDER:
            sites = set(sites) - {moved[1]}
        return old, sites

    def keep(self, address: Address, draw: Draw) -> Any:
        """Returns its value."""
        if (moved := self._proposal.moved) and moved[0] == (self._step, address) and address in self._old:
            before, now = (
                one.value if one.kind == WHOLE else np.ravel(one.value)[moved[1] : moved[1] + 1]
                for one in (self._old[address], draw)
            )
            self.changed = plain_bytes(before) != plain_bytes(now)
        self.trace[-1][address] = draw
        return draw.value

    def parameters_changed(self, address: Address) -> None:
        if (self._step, address) in self._proposal.rigid:
            raise Inconsistent

    def numbers(self, address: Address, method: str, given: Given, value: Any) -> Any:
        """`value` is fresh. Under other parameters a kept number stays if its density is known."""
        old, sites = self.kept(address, method)
        is_array = type(value) is np.ndarray
        if (
            old
            and sites
            and (np.shape(old.value) == value.shape if is_array else type(old.value) is type(value))
        ):
            same = _are_equal(given, old.given)
            if same or has_density(method):
                at = list(sites) if is_array or not same else ()
                if is_array:
                    value.flat[at] = old.value.flat[at]
                else:
                    value = old.value
                if not same:
                    self.parameters_changed(address)
                    self._reweighed[0].append((method, old.given, old.value, at))
                    self._reweighed[1].append((method, given, value, at))
        self.keep(address, Draw(NUMBERS, method, given, value))
        return value.copy() if is_array else value

    def order(self, address: Address, value: list[int]) -> list[int]:
        """`value` is a fresh permutation. To swap the kept places into it leaves the others evenly mixed."""
        old, sites = self.kept(address, "shuffle")
        if old and sites and len(old.value) == len(value):
            where = np.argsort(value).tolist()
            for place in sites:
                wanted, displaced = old.value[place], value[place]
                value[place], value[where[wanted]] = wanted, displaced
                where[displaced], where[wanted] = where[wanted], place
            if (moved := self._proposal.moved) and moved[0] == (self._step, address) and self.rng:
                free = [place for place in range(len(value)) if place not in sites]
                others = free if free and self.rng.random() < _WITH_A_FREE_PLACE else range(len(value))
                one, other = moved[1], others[self.rng.integers(len(others))]
                value[one], value[other] = value[other], value[one]
        return self.keep(address, Draw(ORDER, "shuffle", ((), {}), value))

    def whole(self, address: Address, method: str, given: Given, value: Any) -> Any:
        old, sites = self.kept(address, method)
        value = old.value if old and sites and _are_equal(given, old.given) else value
        return self.keep(address, Draw(WHOLE, method, given, value))

    def acceptance(self) -> float:
        """Metropolis and Hastings's probability. What was drawn afresh cancels out of it."""
        before, now = (log_likelihood(draws) for draws in self._reweighed)
        ratio = self.log_ratio + now - before
        return math.exp(min(ratio, 0)) if ratio == ratio else 0.0
