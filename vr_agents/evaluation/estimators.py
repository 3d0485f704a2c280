"""The three estimators of Yadav et al.: policies compared on independent, shared, or partly shared chance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_agents.evaluation.result import Estimate
from vr_agents.runs.progress import show_progress
from vr_agents.search.choosing import take_backend
from vr_agents.search.planners import Rollout
from vr_envs.core.frame import Floats
from vr_envs.support.checks import InputError, check_choice, check_int, check_seed, check_settings
from vr_envs.support.seeds import derive_seed, seed_or_entropy

_SAMPLINGS = ("independent", "dependent", "depth-dependent")
_MOST_RETURNS = 500_000_000
_SLICES = {False: 4096, True: 16}  # The samples in one call, by whether the backend calls Python.


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The policy with the highest mean return, and the evidence.

    Attributes:
        best: its name, or its index if the policies came in a list.
        returns: (policies, samples). Column j is one scenario, as far as the sampling shares it.
    """

    best: Any
    names: tuple[Any, ...]
    returns: Floats

    @property
    def values(self) -> Floats:
        return self.returns.mean(axis=1)

    @property
    def stderr(self) -> Floats:
        return np.array([Estimate.of(row).stderr for row in self.returns])

    def difference(self, name: Any, baseline: Any) -> Estimate:
        """`name`'s value minus `baseline`'s, with the error of the paired samples."""
        for given in (name, baseline):
            if given not in self.names:
                raise InputError(f"name must be one of {', '.join(map(str, self.names))}, not {given!r}")
        first, second = self.names.index(name), self.names.index(baseline)
        return Estimate.of(self.returns[first] - self.returns[second])

    def __repr__(self) -> str:
        value = Estimate.of(self.returns[self.names.index(self.best)])
        return f"Selection(best={self.best!r} of {len(self.names)}, with value {value})"


def select_best(
    policies: Mapping[Any, Any] | Sequence[Any],
    env: Any,
    samples: int = 1000,
    *,
    sampling: str = "dependent",
    depth: int | None = None,
    crn: str = "state",
    horizon: int | None = None,
    gamma: float = 1.0,
    seed: int | None = None,
    observation: Any = None,
) -> Selection:
    """Run each policy `samples` times on clones of `env`, from where it stands, and pick the best.

    Args:
        policies: a list, or a dict by name. Each is anything that `rollout_policy=` takes. With several
            players a policy plays every seat, and is valued for the player to move.
        sampling: "independent", "dependent", or "depth-dependent" (shared after `depth` steps).
        crn: how shared chance is keyed: "state" (the paper's), "aligned" or "stream".
        observation: the env's current one, for an env that has no way to show it.
    """
    if isinstance(policies, str) or not isinstance(policies, Mapping | Sequence) or not policies:
        raise InputError(f"policies must be a list or dict of one or more policies, not {policies!r}")
    named = dict(policies if isinstance(policies, Mapping) else enumerate(policies))
    samples = check_int("samples", samples, 1, _MOST_RETURNS // len(named))
    if (check_choice("sampling", sampling, _SAMPLINGS) == "depth-dependent") != (depth is not None):
        raise InputError('depth= and sampling="depth-dependent" go together')
    sharing: dict[str, Any] = {
        "crn": check_choice("crn", crn, ["state", "aligned", "stream"]),
        "crn_depth": 0,
    }
    if sampling != "dependent":
        sharing |= {"crn": "off"} if depth is None else {"crn_depth": check_int("depth", depth, 0)}
    simulators = []
    for policy in named.values():
        settings = Rollout.plain(rollout_policy=policy, horizon=horizon, gamma=gamma, **sharing).settings
        simulators.append(take_backend({}, settings, env, observation, None)[1])
    chance = derive_seed("estimator", seed_or_entropy(check_seed(seed)))
    returns = np.empty((len(named), samples))
    with show_progress(
        "samples", returns.size, returns.size > _SLICES[simulators[0].spec.calls_python] * 32
    ) as advance:
        for candidate, simulator in enumerate(simulators):
            size = _SLICES[simulator.spec.calls_python]
            for start in range(0, samples, size):
                visits = range(start, min(start + size, samples))
                returns[candidate, start : visits.stop] = simulator.sample(chance, candidate, visits)
                advance(len(visits))
    any(simulator.doubts() for simulator in simulators)  # The first warns.
    means = returns.mean(axis=1)
    tied = np.flatnonzero(means == means.max())
    return Selection(list(named)[tied[chance % len(tied)]], tuple(named), returns)


def estimate_difference(first: Any, second: Any, env: Any, samples: int = 1000, **settings: Any) -> Estimate:
    """The value of policy `first` minus that of `second`. The settings are `select_best`'s."""
    check_settings("estimate_difference", settings, select_best)
    return select_best([first, second], env, samples, **settings).difference(0, 1)
