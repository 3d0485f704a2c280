import numpy as np
import pytest
from scipy import stats

from vr_envs.core.chance import CHANCE, below, happens, mix, normal, seed_chance, uniform
from vr_envs.core.linking import _place_of_flag
from vr_envs.jit import compiled


def new_chance(seed=1, mirrored=False, stream=False):
    chance = np.zeros(1, CHANCE)[0]
    seed_chance(chance, mix(seed, 0), mirrored, stream)
    return chance


@compiled
def count_cells(chance, addresses, counts):
    """How often each combination of eighths falls at these addresses, over many seeds."""
    for seed in range(1_000_000):
        seed_chance(chance, mix(seed, 0), False, False)
        cell = 0
        for index in range(len(addresses)):
            cell = cell * 8 + below(chance, 8, addresses[index, 0], addresses[index, 1], addresses[index, 2])
        counts[cell] += 1


@pytest.mark.parametrize(
    "addresses",
    [
        [(0, 0, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0)],
        [(4, 0, 0), (4, 1, 0), (4, 2, 0), (4, 3, 0)],
        [(0, 0, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3)],
        [(0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0)],
        [(2, 0, 0), (2, 0, 1), (2, 1, 0), (2, 1, 1)],
    ],
)
def test_neighbouring_addresses_are_independent(addresses):
    counts = np.zeros(8**4, np.int64)
    count_cells(new_chance(), np.array(addresses), counts)
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_a_draw_depends_on_its_address_alone():
    first, second = new_chance(), new_chance()
    uniform(first, 3, 0, 0)
    assert uniform(first, 7, 1, 0) == uniform(second, 7, 1, 0) != uniform(second, 7, 2, 0)


def test_a_stream_ignores_addresses_and_is_uniform():
    first, second = new_chance(stream=True), new_chance(stream=True)
    draws = [uniform(first, 0, 0, 0) for _ in range(5000)]
    assert draws == [uniform(second, index, 5, 1) for index in range(5000)]
    assert stats.kstest(draws, "uniform").pvalue > 1e-3


def test_every_kind_of_draw_reads_the_same_number_and_mirrors_it():
    plain, mirror = new_chance(), new_chance(mirrored=True)
    for turn in range(500):
        u = uniform(plain, turn, 0, 0)
        assert uniform(mirror, turn, 0, 0) == 1 - u
        assert below(plain, 36, turn, 0, 0) == int(36 * u) == 35 - below(mirror, 36, turn, 0, 0)
        assert (
            normal(plain, turn, 0, 0)
            == -normal(mirror, turn, 0, 0)
            == pytest.approx(stats.norm.ppf(u), rel=1e-8)
        )
        assert happens(plain, 0.3, turn, 0, 0) == (u < 0.3)


def test_random_play_finds_each_legal_action_in_any_word_of_a_mask():
    for flags in np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1):
        places = [_place_of_flag(flags.view(np.int64)[0], skip) for skip in range(flags.sum())]
        assert places == np.flatnonzero(flags).tolist()
