"""pyRDDLGym's envs, whose actions have defaults, and which may keep a log."""

import pytest

from vr_agents import UCT, Heuristic

rddl = pytest.importorskip("pyRDDLGym")
DOMAIN = """
domain valves {
    types { pipe : object; };
    pvariables {
        flow(pipe) : { state-fluent, bool, default = false };
        valve(pipe) : { action-fluent, bool, default = true };
    };
    cpfs { flow'(?p) = if (valve(?p)) then Bernoulli(0.8) else false; };
    reward = sum_{?p : pipe} [flow(?p)];
}
"""
INSTANCE = f"""
non-fluents pipes {{ domain = valves; objects {{ pipe : {{{", ".join(f"p{at}" for at in range(24))}}}; }}; }}
instance one {{ domain = valves; non-fluents = pipes;
    max-nondef-actions = 1; horizon = 2000; discount = 1.0; }}
"""


def test_defaults_are_kept_and_simulations_write_no_log(tmp_path):
    for name, text in {"domain": DOMAIN, "instance": INSTANCE}.items():
        (tmp_path / f"{name}.rddl").write_text(text)
    env = rddl.RDDLEnv(
        str(tmp_path / "domain.rddl"), str(tmp_path / "instance.rddl"), log_path=str(tmp_path / "run")
    )
    env.reset(seed=0)
    for _ in range(995):  # It writes a thousand steps at a time.
        observation, *_, info = env.step({})
    for agent in (UCT(16, horizon=4, seed=0), Heuristic(seed=0)):
        assert sum(agent.act(env, observation, info).values()) >= 23
    env.close()
    assert len((tmp_path / "run_log.csv").read_text().splitlines()) < 1005
