"""Records what a release promises: its public surface, and what its users may have stored.

`python tests/releases.py` writes tests/stored/<version> with the installed release, once, when it is made.
test_releases.py holds every later release to each of those folders.
"""

import contextlib
import copy
import dataclasses
import gzip
import importlib
import inspect
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pettingzoo
import typer

import vr_agents as vr
import vr_envs
from vr_agents.cli import app, main

STORED = Path(__file__).parent / "stored"
PIG = "VR/Pig-v0"
UNKNOWN = "<not a plain value>"


def parameters_of(function):
    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        plain = isinstance(parameter.default, int | float | str | tuple | None)
        return repr(parameter.default) if plain else UNKNOWN

    return [[p.name, p.kind.name, default(p)] for p in inspect.signature(function).parameters.values()]


def members_of(name, value):
    """Each public name, with its parameters if it takes any."""
    if not inspect.isclass(value):
        yield name, parameters_of(value) if callable(value) else None
        return
    ours = [base for base in value.__mro__ if base.__module__.startswith("vr_")]
    yield name, parameters_of(value.__init__) if any("__init__" in vars(base) for base in ours) else None
    for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        yield f"{name}.{field.name}", None
    for member in sorted({member for base in ours for member in vars(base) if member[0] != "_"}):
        found = getattr(value, member)
        yield (
            f"{name}.{member}",
            parameters_of(found) if inspect.isroutine(found) and callable(found) else None,
        )


def env_ids():
    return [name for name in gym.registry if name.startswith("VR/")]


def surface():
    modules = ["vr_envs", "vr_agents", "vr_agents.poker", "vr_envs.authoring", "vr_envs.sb3"]
    for env_id in env_ids():
        spec = gym.spec(env_id)
        modules.append(spec.kwargs.get("game", spec.entry_point).partition(":")[0])
    names = {}
    for module in map(importlib.import_module, dict.fromkeys(modules)):
        for name in module.__all__:
            names.update(members_of(f"{module.__name__}.{name}", getattr(module, name)))
    for env_id in env_ids():
        spec = gym.spec(env_id)
        names[env_id] = parameters_of(pkgutil.resolve_name(spec.entry_point))
    flags = {
        f"{name} {flag}": repr(option.default)
        for name, command in typer.main.get_command(app).commands.items()
        for option in command.params
        for flag in option.opts + option.secondary_opts
    }
    return {"names": names, "flags": flags}


def play_on(env, steps=40):
    """What follows from fixed choices, through the end of the episode and into unseeded later ones."""
    trace = []
    for step in range(steps):
        if isinstance(env, gym.vector.VectorEnv):
            seen = env.step(env.action_masks().argmax(axis=1))[:4]
        elif isinstance(env, gym.Env):
            seen = env.step(fixed_action(env, step))[:4]
        else:
            env.step(fixed_action(env, step))
            observation, *rest, _ = env.last()
            seen = (observation["observation"], *rest)
        trace.append([np.asarray(part).tolist() for part in seen])
        if not isinstance(env, gym.vector.VectorEnv) and (seen[2] or seen[3]):
            env.reset()
    return trace


def fixed_action(env, step):
    if isinstance(env.action_space, gym.spaces.Box):
        low, high = env.action_space.low, env.action_space.high
        return (low + (high - low) * (step % 5 + 1) / 40).astype(env.action_space.dtype)
    legal = np.flatnonzero(env.unwrapped.action_masks())
    return int(legal[step // 3 % min(len(legal), 9)])


def first_legal(observation, mask):
    return int(np.argmax(mask))


def envs_in_mid_game():
    coin = {"transitions": np.full((2, 2, 2), 0.5), "rewards": np.eye(2), "horizon": 9}
    settings = {"VR/Tabular-v0": coin, "VR/Function-v0": {"function": np.sum, "bounds": [(0, 1)]}}
    settings["VR/OpenSpiel-v0"] = {"game": "kuhn_poker"}
    envs = {env_id: gym.make(env_id, **settings.get(env_id, {})) for env_id in env_ids()}
    for env_id in pettingzoo.aec_registry:
        if env_id.startswith("VR/"):
            envs[f"{env_id} for three"] = pettingzoo.make(
                "aec", env_id, players=3, **settings.get(env_id, {})
            )
    envs["a heuristic opponent"] = gym.make("VR/Ludo-v0", opponent="greedy", seat=1)
    envs["a weighted opponent"] = gym.make(PIG, players=2, opponent=vr.Heuristic("hold-at-20", weights=[9]))
    envs["a planner as opponent"] = gym.make(PIG, players=2, opponent=vr.UCT.plain(16))
    envs["a time limit, and pictures"] = gym.make(PIG, max_episode_steps=9, render_mode="rgb_array")
    envs["a rule as opponent"] = gym.make(PIG, players=2, opponent=first_legal)
    envs["a vector env"] = gym.make_vec("VR/CantStop-v0", 3)
    for env in envs.values():
        env.reset(seed=5)
        play_on(env, 7)
    return envs


def act_on(agent, env_id, steps=6):
    env, actions = gym.make(env_id), []
    observation, info = env.reset(seed=3)
    for _ in range(steps):
        action = agent.act(env, observation, info)
        observation, reward, terminated, truncated, info = env.step(action)
        if hasattr(agent, "observe"):
            agent.observe(action, reward)
        if terminated or truncated:
            observation, info = env.reset()
        actions.append(np.asarray(action).tolist())
    return actions


def agents_in_use():
    """Each with its env. Those named "default" may change with the default planner's revision."""
    agents = {
        "default UCT": (vr.UCT(64, seed=1), PIG),
        "default Rollout": (vr.Rollout(64, seed=1), "VR/CantStop-v0"),
        "default UCT in Python": (vr.UCT(16, seed=1), "FrozenLake-v1"),
        "plain UCT": (vr.UCT.plain(64, seed=1), "VR/CantStop-v0"),
        "the paper's UCT": (vr.UCT.plain(64, crn="stream", control_variates="event", seed=1), PIG),
        "plain Rollout": (vr.Rollout.plain(16, seed=1), "FrozenLake-v1"),
        "default UCT on a model": (vr.UCT(32, model=vr.Model.pretrained(PIG), seed=1), PIG),
        "heuristic": (vr.Heuristic("paper", weights=[0.6], seed=1), PIG),
        "PartMCTS": (vr.PartMCTS(40, seed=1), "VR/Himmelblau-v0"),
        "KRUCT": (vr.KRUCT(40, seed=1), "VR/Himmelblau-v0"),
        "McRaise": (vr.McRaise("value", samples=20, seed=1), "VR/OmahaHiLo-v0"),
    }
    for kind in (vr.GradientBandit, vr.AntitheticArmBandit, vr.UCB1, vr.EpsilonGreedy, vr.ThompsonSampling):
        agents[kind.__name__] = (kind(seed=1), "VR/Bandit-v0")
    for agent, env_id in agents.values():
        act_on(agent, env_id)
    return agents


def bowl(x, rng):
    return -np.sum((x - rng.random()) ** 2)


def findings():
    env = gym.make(PIG)
    env.reset(seed=0)
    box = gym.make("VR/Himmelblau-v0")
    box.reset(seed=0)
    return {
        "plan": vr.UCT(64, seed=0).plan(env),
        "continuous plan": vr.PartMCTS(40, seed=0).plan(box),
        "comparison": vr.compare({"random": vr.Heuristic(), "paper": vr.Heuristic("paper")}, PIG, 4),
        "seats": vr.evaluate(vr.Heuristic(), PIG, 4, opponent="random", env_kwargs={"goal": 10}),
        "explanation": vr.explain("paper", PIG, 8, leaves=2, against="random"),
        "selection": vr.select_best(["random", "paper"], env, 8, seed=0),
        "tuning": vr.tune(bowl, [0.0], evaluations=100),
        "recording": record_episodes(),
        "tournament": hold_tournament(None),
        "baseline": vr.Baseline("ppo", steps=100),
        "compiled env": vr_envs.compile_env(gym.make("MountainCar-v0")),
        "spec": env.spec,
    }


class Holder:
    """A user's agent with one of ours inside."""

    def __init__(self):
        self.planner = vr.UCT.plain(8, seed=0)

    def act(self, env):
        return self.planner.act(env)

    def reseed(self, episode):
        self.planner.reseed(episode)

    def __repr__(self):
        return "Holder()"


def run_in_python(out):
    agents = {"plain": vr.UCT.plain(8), "flat": vr.Rollout.plain(8), "held": Holder(), "uct": vr.UCT(8)}
    return vr.compare(agents, PIG, 6, out=out, env_kwargs={"players": 2, "opponent": vr.UCT.plain(4)})


def run_command(out):
    options = ["--simulations", "4", "--episodes", "6", "--match-up-to", "4", "--workers", "1"]
    assert main(["compare", PIG, *options, "--luck-adjusted", "--out", str(out)]) == 0


def tune_planner(checkpoint, **options):
    agent = vr.UCT.plain(8, exploration=20.0)
    return vr.tune_agent(agent, PIG, 4000, env_kwargs={"turns": 2}, checkpoint=checkpoint, **options)


def hold_tournament(out):
    agents = {f"hold at {level}": vr.Heuristic("hold-at-20", weights=[level]) for level in (8, 20)}
    return vr.tournament(agents | {"plain": vr.UCT.plain(4)}, PIG, 8, out=out, progress=False)


def record_episodes():
    return vr.record(vr.UCT.plain(8, seed=0), PIG, 3, env_kwargs={"turns": 2}, progress=False)


def learn_to_pay(out, **options):
    """In the fund, whose model has a spline and a clock."""
    return vr.learn("VR/FTVAF-v0", steps=40_000, hidden=(8,), out=out, progress=False, **options)


def interrupt(model):
    if len(model.curve["steps"]) > 3:
        raise KeyboardInterrupt


def record_learning(folder):
    with contextlib.suppress(KeyboardInterrupt):
        learn_to_pay(folder / "learning", callback=interrupt)
    (folder / "learning" / "learning.png").unlink(missing_ok=True)
    (folder / "learning.json").write_text(
        json.dumps(act_on(vr.Model.load(folder / "learning"), "VR/FTVAF-v0"))
    )


def model_outputs(model):
    env = gym.make("VR/Pig-v0")
    positions = [{"turn": 2, "score": 10, "turn_total": total} for total in (4, 18, 40)]
    observations = [env.reset(seed=0, options={"position": position})[0] for position in positions]
    return {name: getattr(model, name)(np.array(observations)).tolist() for name in ("value", "advantages")}


def record_model(folder):
    """In the fund the untrained network stays the best, and its zeros would not show lost weights."""
    model = vr.learn("VR/Pig-v0", steps=200_000, hidden=(8,), seed=0, progress=False)
    model.save(folder / "model.safetensors")
    (folder / "model.json").write_text(json.dumps(model_outputs(model)))


def record(folder):
    folder.mkdir()
    (folder / "surface.json").write_text(json.dumps(surface()) + "\n")
    stored = {"envs": {}, "agents": {}, "findings": {}}
    for name, env in envs_in_mid_game().items():
        stored["envs"][name] = (pickle.dumps(env), play_on(env))
    for name, (agent, env_id) in agents_in_use().items():
        stored["agents"][name] = (pickle.dumps(agent), env_id, act_on(copy.deepcopy(agent), env_id, 12))
    for name, found in findings().items():
        stored["findings"][name] = (pickle.dumps(found), str(found))
    (folder / "pickles.gz").write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
    run_in_python(folder / "run-in-python")
    run_command(folder / "run-command")
    for derived in ("plot.png", "table.txt"):
        (folder / "run-command" / derived).unlink()
    tune_planner(folder / "tuning-begun.json", callback=lambda step: step.update == 2)
    shutil.copy(folder / "tuning-begun.json", folder / "tuning-ended.json")
    tune_planner(folder / "tuning-ended.json")
    hold_tournament(folder / "tournament")
    record_episodes().save(folder / "recording.npz")
    record_learning(folder)
    record_model(folder)


if __name__ == "__main__":  # By its name, since pickles name this module's functions.
    importlib.import_module("releases").record(STORED / vr.__version__)
