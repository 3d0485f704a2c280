"""Settings explain themselves: to name what was chosen changes nothing, and nothing is dropped in silence."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import yacht  # noqa: F401
from helpers import started, started_aec
from hypothesis import given, settings
from hypothesis import strategies as st
from solved import Stock
from strangers import Drift, reset

from vr_agents import UCT, Model, Rollout
from vr_agents.runs.describing import describe
from vr_agents.search.resolve import resolve
from vr_envs.cloning.inspection.spec import EnvSpec

PIG = "VR/Pig-v0"
ENVS = {
    "pig": lambda: started(PIG),
    "cant stop": lambda: started("VR/CantStop-v0"),
    "yacht": lambda: started("Yacht-v0"),
    "lake": lambda: reset(gym.make("FrozenLake-v1")),
    "pole": lambda: reset(gym.make("CartPole-v1", max_episode_steps=30)),
    "stock": lambda: reset(Stock()),
    "variate": lambda: reset(Drift(variate=True)),
    "connect four": lambda: started_aec("VR/OpenSpiel-v0", game="connect_four"),
    "einstein": lambda: started_aec("VR/OpenSpiel-v0", game="einstein_wurfelt_nicht"),
}
DOCUMENTED = {"max_depth": 255, "threads": 1, "workers": 1, "gamma": 1.0, "remember": True, "batch_size": 1}


def evidence(plan):
    return plan.action, plan.values.tobytes(), plan.visits.tolist(), plan.techniques


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ENVS)
@pytest.mark.slow
def test_to_name_what_was_chosen_changes_nothing(name):
    usual = UCT(96, seed=0).plan(ENVS[name]())
    chosen = usual.techniques
    assert usual.reasons.keys() == chosen.keys() and all(usual.reasons.values())
    singles = [{setting: value} for setting, value in (chosen | DOCUMENTED).items()]
    for named in (*singles, chosen, chosen | DOCUMENTED, {"root": "halving"}):
        assert evidence(UCT(96, seed=0, **named).plan(ENVS[name]())) == evidence(usual), named


TRAITS = st.builds(
    EnvSpec,
    name=st.just("any"),
    players=st.integers(1, 3),
    actions=st.integers(2, 40),
    features=st.sampled_from([0, 3, 2000]),
    **dict.fromkeys(["deals", "draws", "compiled_rules", "calls_python", "variate_helps"], st.booleans()),
    control_variates=st.just({"stake": -1.0}),
    best=st.sampled_from([{}, {"deference": 1.0, "graph": False}, {"root": "ucb"}]),
    rollout_policy=st.sampled_from(["random", "greedy"]),
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    TRAITS, st.sampled_from([{}, {"rollout_policy": abs}, {"leaf_value": abs}, {"max_depth": 1}]), st.data()
)
def test_resolving_is_idempotent(spec, given, data):
    first = resolve(UCT(**given).settings, spec)
    names = data.draw(st.sets(st.sampled_from(sorted(first.techniques))))
    again = resolve(UCT(**given, **{name: first.techniques[name] for name in names}).settings, spec)
    assert (again.techniques, again.goes_deep, again.unused) == (first.techniques, first.goes_deep, ())


def test_plain_stays_the_textbook_and_keeps_its_name():
    env, plain = ENVS["connect four"](), UCT.plain(8)
    spelled = UCT(8, **UCT._TEXTBOOK)
    for agent in (plain, pickle.loads(pickle.dumps(plain))):
        assert not any(agent.plan(env).techniques[name] for name in ("proofs", "habits", "forecast"))
    assert spelled.plan(env).techniques["proofs"] and repr(spelled) != repr(plain)
    assert describe(spelled) == describe(plain) == repr(plain)


@pytest.mark.parametrize(
    "agent, words",
    [
        (UCT(8, leaf_value=lambda seen: np.zeros(len(seen)), expand_after=5), "expand_after=5 is not used"),
        (UCT(8, control_variates="off", coefficient=-1.0), "coefficient= is not used"),
        (Rollout(8, exploration=2.0), "exploration= is not used"),
        (Rollout(8, expand_after=7), "expand_after= is not used"),
        (UCT(8, batch_size=4), "batch_size= is not used"),
        (UCT(8, workers=2, proofs=True), "workers= is not used"),
    ],
)
def test_a_setting_without_effect_is_told(agent, words):
    with pytest.warns(UserWarning, match=words):
        agent.act(started(PIG))


def test_threads_and_workers_are_alike_beside_a_model():
    model, env = Model.pretrained(PIG), started(PIG, {"turn": 0, "score": 0, "turn_total": 20})
    plans = [UCT(64, model=model, seed=0, **{name: 2}).plan(env) for name in ("threads", "workers")]
    assert evidence(plans[0]) == evidence(plans[1]) and plans[0].visits.sum() == 64
