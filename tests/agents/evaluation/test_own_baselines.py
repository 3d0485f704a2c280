"""`Baseline(function)`: someone's own trainer gets an interval over its seeds."""

import numpy as np
import pytest
from strangers import Drift

from vr_agents import Baseline, compare, load_results
from vr_envs import InputError


def constant(make_env, seed, flips=1):
    assert make_env().action_space.n == 2
    action = int(np.random.RandomState(seed).randint(2, size=flips)[0])
    return lambda observation: action


def test_its_interval_covers_the_spread_of_its_seeds():
    agents = {"never": lambda observation: 0, "mine": Baseline(constant, seeds=6, seed=0, flips=2)}
    results = compare(agents, Drift, 40, progress=False)
    gains = [one.mean - results["never"].mean for one in results["mine"].by_seed]
    np.testing.assert_allclose(gains, [0.3 * constant(Drift, seed)(0) for seed in range(6)], atol=1e-9)
    assert results.difference("mine").stderr >= np.std(gains, ddof=1) / np.sqrt(6) * 0.999 > 0


def test_a_resumed_run_trains_only_what_is_unfinished(tmp_path, capsys):
    def train(make_env, seed):
        print(seed)
        return constant(make_env, seed)

    def run():
        found = compare(
            {"mine": Baseline(train, seeds=3)}, Drift, 4, out=tmp_path, seed=2**40, progress=False
        )
        return found["mine"].samples, capsys.readouterr().out.split()

    whole, seeds = run()
    assert len(set(seeds)) == 3 and run()[1] == [] and "mine" in str(load_results(tmp_path))
    path = tmp_path / "episodes.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:7]))
    with pytest.warns(UserWarning, match="trained again"):
        resumed, again = run()
    assert again == seeds[1:]
    np.testing.assert_array_equal(resumed, whole)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: Baseline(lambda env: None), r"must take \(make_env, seed\)"),
        (lambda: Baseline(constant, rate=3), "rate"),
        (lambda: Baseline(constant, steps=10), "its own budget"),
        (lambda: Baseline("mine"), r"or a function train\(make_env, seed\)"),
        (lambda: compare({"it": Baseline(lambda make_env, seed: None)}, Drift, 2), "what <lambda> returns"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
