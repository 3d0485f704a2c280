"""Our samplers against numpy's own, from the smallest parameters to the largest."""

import sys

import numba
import numpy as np
import pytest
from scipy import stats

from vr_envs.translation.checking.same_draws import SameDraws
from vr_envs.translation.runtime import draws

COUNT = 20_000
F32 = np.float32
CASES = {
    "random": [()],
    "uniform": [(1, 3), (2, 2), (-1e300, 1e300)],
    "normal": [(1, 2), (3, 0), (F32(1e6), F32(1e-2))],
    "standard_normal": [()],
    "lognormal": [(0, 0.5), (700, 20)],
    "exponential": [(2,), (0,)],
    "standard_exponential": [()],
    "weibull": [(1.5,), (0,), (1e-2,), (1e6,)],
    "pareto": [(3,), (1e-2,), (1e9,)],
    "rayleigh": [(2,), (0,)],
    "gumbel": [(1, 2), (1, 0)],
    "logistic": [(1, 2)],
    "laplace": [(1, 2)],
    "triangular": [(0, 1, 4), (0, 0, 1), (0, 1, 1)],
    "gamma": [(0, 2), (1e-2, 1), (0.5, 2), (1, 1), (4, 0), (1e12, 1e-3)],
    "standard_gamma": [(2.5,)],
    "chisquare": [(3,), (0.05,), (1e9,)],
    "standard_t": [(4,), (0.1,), (1e9,)],
    "beta": [(2, 0.7), (0.02, 0.05), (1e9, 3e9), (0.02, 1e4)],
    "integers": [(-2, 5), (1,), (2**62,), (3 * 2**61,), (-(2**63), 2**63), (2**53, 2**53 + 7), (0, 5.0)],
    "poisson": [(0,), (1e-3,), (5,), (63.9,), (64,), (600,), (1e7,), (1e12,)],
    "binomial": [
        *((20, 0.8), (0, 0.5), (9, 0), (9, 1), (700, 0.02), (128, 0.5), (400, F32(0.4))),
        *((10**7, 0.02), (10**7, 0.999), (10**15, 1e-14), (10**12, 0.3)),
    ],
    "geometric": [(0.3,), (1,), (1e-12,), (1e-30,)],
    "negative_binomial": [(3, 0.4), (0.01, 0.5), (5, 1), (1e7, 0.1)],
}


def ours(mirrored=0, sorts=0, seed=1):
    return SameDraws(np.array([seed, mirrored, 0, sorts, 0]), {})


def assert_alike(one, other):
    """Kolmogorov and Smirnov's test, at 1 in 10,000."""
    points = np.unique(np.concatenate([one, other]))
    shares = [np.searchsorted(np.sort(sample), points, "right") / len(sample) for sample in (one, other)]
    assert abs(shares[0] - shares[1]).max() < 2.23 * np.sqrt(1 / len(one) + 1 / len(other))


def drawn_by_us(method, *arguments, mirrored=0, **named):
    """With no way back to numpy's."""
    name, given, _ = draws.call_for(method, arguments, named)
    return draws.FUNCTIONS[name](ours(mirrored).chance, 0, *given)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "name, arguments", [(name, one) for name, cases in CASES.items() for one in cases], ids=str
)
@pytest.mark.slow
def test_each_distribution_is_numpys(name, arguments):
    theirs = getattr(np.random.default_rng(0), name)(*arguments, size=COUNT)
    plain, mirrored = (drawn_by_us(name, *arguments, size=COUNT, mirrored=way) for way in (0, 1))
    assert plain.dtype == theirs.dtype
    assert_alike(plain, theirs)
    assert_alike(mirrored, theirs)
    if np.unique(theirs, return_counts=True)[1].max() < 0.9 * COUNT:  # A near constant cannot be opposed.
        assert stats.spearmanr(plain, mirrored).statistic < -0.3


def test_every_method_has_a_case():
    assert draws.METHODS.keys() - CASES.keys() == {
        "choice",
        "shuffle",
        "permutation",
        "multinomial",
        "dirichlet",
    }


@pytest.mark.parametrize("truth", [stats.poisson(70), stats.binom(130, 0.5), stats.binom(10**6, 1e-4)])
def test_counts_that_are_drawn_by_rejection_have_their_exact_chances(truth):
    name = {"binom": "binomial"}.get(truth.dist.name, "poisson")
    sample = drawn_by_us(name, *truth.args, size=200_000)
    edges = np.arange(*truth.interval(0.9995)) + 0.5
    expected = np.diff([0, *truth.cdf(edges), 1]) * len(sample)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, sample)), expected).pvalue > 1e-4


def test_each_bit_of_a_wide_integer_is_fair():
    bits = drawn_by_us("integers", 2**62, size=COUNT)[:, None] >> np.arange(62) & 1
    assert abs(bits.mean(axis=0) - 0.5).max() < 4.5 * 0.5 / np.sqrt(COUNT)
    thirds = drawn_by_us("integers", 3 * 2**61, size=COUNT) % 3  # A plain product would favour some.
    assert stats.chisquare(np.bincount(thirds)).pvalue > 1e-4


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.choice(3, p=[0.2, 0.0, 0.8]),
        lambda rng: rng.choice(10**12),
        lambda rng: rng.choice([5, 1, 9, 4], 3, replace=False) @ [100, 10, 1],
        lambda rng: rng.choice([5, 1, 9], 3, False, F32([0.9, 0.09, 0.01])) @ [100, 10, 1],
        lambda rng: rng.choice([[3, 1], [2, 5], [2, 4]], (1, 2)).ravel() @ [1000, 100, 10, 1],
        lambda rng: rng.permutation(4) @ [64, 16, 4, 1],
        lambda rng: (rng.shuffle(items := [3, 1, 2]), 10 * items[0] + items[1])[1],
        lambda rng: rng.multinomial(10, [0.2, 0.5, 0.3]) @ [0, 11, 1],
        lambda rng: rng.multinomial(10**9, [0.5, 0.0, 0.5])[2],
        lambda rng: rng.dirichlet([1.0, 3.0])[0],
        lambda rng: round(rng.dirichlet([1e-3, 2e-3, 0, 1e-3])[1], 6),
        lambda rng: rng.normal([0, 100], [[1], [2]]).sum(),
        lambda rng: rng.integers([0, 2**60], [2, 2**60 + 2], endpoint=True).sum() - 2**60,
    ],
)
@pytest.mark.parametrize("sorts", [0, 1])
@pytest.mark.slow
def test_choices_shuffles_and_splits_are_numpys(draw, sorts):
    own = ours(sorts=sorts)
    assert_alike(*([draw(rng) for _ in range(2500)] for rng in (own, np.random.default_rng(1))))
    assert own.chance[draws.COUNTS] >= 2500


def test_what_is_drawn_from_a_set_does_not_depend_on_its_order():
    one, other = (
        [ours(sorts=1, seed=seed).choice(items) for seed in range(20)] for items in ([3, 8, 1], [8, 1, 3])
    )
    assert one == other


COMPILED = [
    "integers(0, 2, size=4, dtype=np.bool_)",
    "integers(-9, 9, dtype=np.int8)",
    "integers(2**63)",
    "random(3, dtype=np.float32)",
    "standard_gamma(2, dtype=np.float32)",
    "binomial(np.array([3, 10**7]), np.float32(0.4))",
    "choice(10**12, 2, False)",
    "choice([3.5, 1.0], (2, 2), p=[0.3, 0.7])",
    "permutation(np.arange(6).reshape(3, 2))",
    "dirichlet((1e-3, 1e-3))",
]


@pytest.mark.filterwarnings("ignore::numba.NumbaPendingDeprecationWarning")
@pytest.mark.parametrize("call", COMPILED)
@pytest.mark.slow
def test_compiled_draws_have_numpys_types_and_the_values_of_the_check(call):
    method = call.partition("(")[0]
    given = eval(f"(lambda *own, **named: (own, named)){call.removeprefix(method)}")
    name, arguments, dtype = draws.call_for(method, *given)
    function, below_one = draws.FUNCTIONS[name], method == "random"
    found = numba.njit(lambda chance, *own: function(chance, 0, *own))(ours(sorts=1).chance, *arguments)
    if dtype is not None:
        found = numba.njit(lambda drawn: draws.as_dtype(drawn, dtype, below_one))(found)
    python, theirs = (
        getattr(rng, method)(*given[0], **given[1]) for rng in (ours(sorts=1), np.random.default_rng(0))
    )
    np.testing.assert_array_equal(found, python)
    assert (type(python), np.shape(python)) == (type(theirs), np.shape(theirs))
    assert np.ndim(found) == 0 or found.dtype == python.dtype == theirs.dtype


@pytest.mark.parametrize(
    "name, arguments",
    [
        *((name, (0, -1)) for name in ("normal", "gumbel", "laplace", "logistic", "uniform", "integers")),
        *((name, (-1,)) for name in ("poisson", "gamma", "weibull", "rayleigh", "exponential", "geometric")),
        ("binomial", (3, 1.5)),
        ("beta", (0, 1)),
        ("choice", (3, 4, False)),
        ("choice", (2, 2, False, [1.0, 0.0])),
        ("choice", (2, None, True, [0.5, 0.6])),
        ("multinomial", (3, [0.7, 0.7, 0.1])),
    ],
)
def test_what_numpy_refuses_is_refused(name, arguments):
    for draw in (getattr(np.random.default_rng(0), name), lambda *own: drawn_by_us(name, *own)):
        with pytest.raises(ValueError):
            draw(*arguments)


def test_the_work_of_a_choice_does_not_grow_with_its_pool():
    def lines_run(count):
        seen = []
        sys.settrace(note := lambda frame, *_: (seen.append(frame.f_lineno), note)[1])
        try:
            drawn_by_us("choice", count, 1, False)
        finally:
            sys.settrace(None)
        return len(seen)

    lines_run(10)
    assert lines_run(10**15) <= lines_run(10) + 10
