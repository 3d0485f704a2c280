import collections
import itertools
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from vr_envs.cloning.belief.densities import log_likelihood
from vr_envs.cloning.belief.intercepting import Interceptor
from vr_envs.cloning.belief.tape import Proposal, Tape
from vr_envs.cloning.belief.tracing import Sources, traced
from vr_envs.cloning.copying.contents import plain_bytes


def shuffled(rng, items):
    rng.shuffle(items)
    return items


OF_NUMPY = [
    lambda rng: rng.normal([0, 5], 2),
    lambda rng: rng.poisson(3, (2, 2)),
    lambda rng: rng.dirichlet([1, 2]),
    lambda rng: rng.choice(7),
    lambda rng: rng.choice(["a", "b"], 3, p=[0.2, 0.8]),
    lambda rng: rng.choice(9, (2, 2), replace=False),
    lambda rng: rng.choice([4, 5, 6], replace=False),
    lambda rng: rng.choice(3, 2, replace=False, p=[0.2, 0.3, 0.5]),
    lambda rng: rng.permutation(6),
    lambda rng: rng.permutation(np.eye(3)),
    lambda rng: shuffled(rng, list("abcde")),
]
OF_RANDOM = [
    lambda rng: (rng.randint(3, 9), rng.randrange(0, 20, 5), rng.uniform(5, 2), rng.gauss(1, 2), rng.gauss()),
    lambda rng: (rng.choice("abc"), rng.choices("abc", k=2), rng.choices("abc", [1, 2, 3], k=2)),
    lambda rng: (rng.sample(range(9), 3), shuffled(rng, list("abcde")), rng.getrandbits(70)),
    lambda rng: (rng.betavariate(2, 3), rng.triangular(), rng.expovariate(2), rng.lognormvariate(0, 1)),
]
CASES = [
    *itertools.product([np.random.default_rng, np.random.RandomState], OF_NUMPY),
    *itertools.product([random.Random], OF_RANDOM),
]
NO_PATCHES = Interceptor(object(), set())


def under(tape, draw, generator):
    tape.next_step()
    with NO_PATCHES.through(tape, Sources(tape.rng or np.random.default_rng(0))):
        return draw(traced(generator))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.sampled_from(CASES), st.integers(0, 2**32 - 1))
def test_a_recording_draws_as_the_generator_would_and_a_replay_repeats_it(case, seed):
    (make, draw), tape = case, Tape([], Proposal([]), None)
    usual, own = make(seed), make(seed)
    assert (
        plain_bytes(recorded := under(tape, draw, own)) == plain_bytes(draw(usual))
        and own.random() == usual.random()
    )
    again = under(Tape([], Proposal(tape.trace), np.random.default_rng(1)), draw, make(0))
    assert plain_bytes(again) == plain_bytes(recorded)


def test_the_places_of_a_shuffle_that_are_not_kept_are_mixed_evenly():
    def draw(rng):
        return tuple(rng.permutation(5))

    real, rng = (
        under(tape := Tape([], Proposal([]), None), draw, np.random.default_rng(0)),
        np.random.default_rng(1),
    )
    proposal = Proposal(tape.trace, {(0, *tape.trace[0]): {0, 3}})
    counts = collections.Counter(under(Tape([], proposal, rng), draw, rng) for _ in range(1200))
    assert len(counts) == 6 and all((one[0], one[3]) == (real[0], real[3]) for one in counts)
    assert stats.chisquare(list(counts.values())).pvalue > 1e-4


@pytest.mark.parametrize(
    "method, one, other",
    [
        ("beta", (2, 3), (3, 3)),
        ("binomial", (9, 0.3), (9, 0.4)),
        ("exponential", (2,), (1.5,)),
        ("gamma", (3, 2), (3, 1.7)),
        ("geometric", (0.3,), (0.4,)),
        ("integers", (1, 9), (2, 5)),
        ("laplace", (0, 2), (1, 1.5)),
        ("lognormal", (1, 0.5), (1.1, 0.4)),
        ("negative_binomial", (4, 0.4), (4, 0.5)),
        ("normal", (1, 2), (2, 1.5)),
        ("poisson", (4,), (3,)),
        ("uniform", (1, 9), (2, 5)),
    ],
)
def test_likelihood_ratios_turn_numpys_draws_into_those_under_other_parameters(method, one, other):
    draw = getattr(np.random.default_rng(0), method)
    values = draw(*one, size=300)
    before, now = (
        np.array([log_likelihood([(method, (own, {}), x, [0])]) for x in values]) for own in (one, other)
    )
    weighted = values * np.exp(now - before)
    assert abs(weighted.mean() - draw(*other, size=100_000).mean()) < 4 * stats.sem(weighted)
