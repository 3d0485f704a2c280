"""A user's network guiding many searches at once: beside the network alone, and beside mctx.

    python benchmarks/networks.py          needs torch
    python benchmarks/networks.py mctx     needs `pip install mctx` too

Beside mctx the game is solitaire Pig with one die, written again below in JAX. Both searches get the same
network, first fitted to the exact values, and 64 simulations a decision.
"""

import sys
import time

import gymnasium as gym
import numpy as np
import torch
from timing import median_seconds

import vr_envs  # noqa: F401
from vr_agents import UCT

ROWS, SIMULATIONS, WIDTH, TURNS = 256, 64, 256, 10
PIG = {"dice": 1, "turns": TURNS}
SCALES = np.array([TURNS, 20, 10 * TURNS], np.float32)  # Of the observation's numbers.
SETTINGS = {
    "default": {},
    "max_depth=16": {"max_depth": 16},
    'max_depth=16, root="ucb", batch_size=1': {"max_depth": 16, "root": "ucb", "batch_size": 1},
}


class Network:
    """Two layers of 256. It keeps the time that it takes."""

    def __init__(self, envs):
        torch.manual_seed(0)
        sizes = envs.single_observation_space.shape[0], WIDTH, WIDTH, envs.single_action_space.n + 1
        self.linear = list(map(torch.nn.Linear, sizes, sizes[1:]))
        first, second, last = self.linear
        self.layers, self.seconds = (
            torch.nn.Sequential(first, torch.nn.ReLU(), second, torch.nn.ReLU(), last),
            0.0,
        )

    def __call__(self, observations):
        began = time.perf_counter()
        with torch.no_grad():
            outputs = self.layers(torch.from_numpy(observations))
            answer = outputs[:, :-1].softmax(dim=1).numpy(), outputs[:, -1].numpy()
        self.seconds += time.perf_counter() - began
        return answer


def beside_the_network() -> None:
    print("| Can't Stop | call | simulations a second | time over the network's |\n| --- | --- | --- | --- |")
    for name, settings in SETTINGS.items():
        for method in ("act", "plan"):
            envs = gym.make_vec("VR/CantStop-v0", ROWS)
            network, started, spent, simulations = Network(envs), envs.reset(seed=0), [], 0
            agent = UCT(SIMULATIONS, prior=network, leaf_value=network, seed=0, **settings)
            for _ in range(41):
                network.seconds, began = 0.0, time.perf_counter()
                found = getattr(agent, method)(envs, *started)
                spent.append((time.perf_counter() - began, network.seconds))
                simulations += (
                    SIMULATIONS * (started[1]["action_mask"].sum(axis=1) > 1).sum() * (len(spent) > 1)
                )
                actions = found if method == "act" else [plan.action if plan else 0 for plan in found]
                observations, *_, infos = envs.step(np.array(actions))
                started = observations, infos
            whole, own = np.sum(spent[1:], axis=0)
            print(f"| {name} | {method} | {simulations / whole:,.0f} | {whole / own:.2f} |")


def fitted(envs) -> Network:
    """With one die the turns are independent, and it is best to hold at 20."""
    worth = np.arange(107.0)  # Of a turn, by its total so far.
    for total in range(19, -1, -1):
        worth[total] = worth[total + 2 : total + 7].sum() / 6
    network, rng = Network(envs), np.random.default_rng(0)
    optimizer = torch.optim.Adam(network.layers.parameters())
    for left in range(3000, 0, -1):
        turn, total, _ = states = rng.integers([[TURNS], [60], [200]], size=(3, 512))
        values = torch.tensor(worth[total] + (TURNS - 1 - turn) * worth[0], dtype=torch.float32) / 100
        outputs = network.layers(torch.tensor(states.T / SCALES, dtype=torch.float32))
        loss = 1e-3 * torch.nn.functional.cross_entropy(outputs[:, :-1], torch.tensor(total >= 20).long())
        optimizer.param_groups[0]["lr"] = 1e-3 * left / 3000
        optimizer.zero_grad()
        (loss + (outputs[:, -1] - values).square().mean()).backward()
        optimizer.step()
    with torch.no_grad():
        network.linear[-1].weight[-1] *= 100
        network.linear[-1].bias[-1] *= 100
    return network


def mctx_policies(network: Network) -> dict:
    """Each takes a seed and a row of (turn, turn total, score) for each game, and gives the actions."""
    import jax
    import jax.numpy as jnp
    import mctx

    weights = [
        (jnp.array(one.weight.detach().numpy().T), jnp.array(one.bias.detach())) for one in network.linear
    ]

    def evaluate(state):
        hidden = state / SCALES
        for matrix, bias in weights[:-1]:
            hidden = jax.nn.relu(hidden @ matrix + bias)
        outputs = hidden @ weights[-1][0] + weights[-1][1]
        return outputs[:, :-1], outputs[:, -1] * (state[:, 0] < TURNS)

    def step(state, action, die):
        turn, total, score = state.T
        running, holds = turn < TURNS, action == 1
        ends, reward = holds | (die == 1), jnp.where(running & holds, total, 0)
        return jnp.stack(
            [turn + (ends & running), jnp.where(ends, 0, total + die), score + reward], 1
        ), reward

    def root_of(state):
        logits, value = evaluate(state)
        return mctx.RootFnOutput(prior_logits=logits, value=value, embedding=state)

    def sampled(_, key, action, state):
        state, reward = step(state, action, jax.random.randint(key, action.shape, 1, 7))
        logits, value = evaluate(state)
        goes_on = (state[:, 0] < TURNS) * 1.0
        return mctx.RecurrentFnOutput(
            reward=reward * 1.0, discount=goes_on, prior_logits=logits, value=value
        ), state

    def decision(_, key, action, state):
        after = jnp.column_stack([state, action])
        dice = jnp.where((action == 1)[:, None] & (jnp.arange(6) > 0), -1e9, 0.0)  # To hold rolls no die.
        return mctx.DecisionRecurrentFnOutput(chance_logits=dice, afterstate_value=evaluate(state)[1]), after

    def chance(_, key, outcome, after):
        state, reward = step(after[:, :3], after[:, 3], outcome + 1)
        logits, value = evaluate(state)
        found = {"reward": reward * 1.0, "discount": (state[:, 0] < TURNS) * 1.0, "value": value}
        return mctx.ChanceRecurrentFnOutput(action_logits=logits, **found), state

    def gumbel(seed, state):
        key = jax.random.key(seed)
        return mctx.gumbel_muzero_policy(
            (), key, root_of(state), sampled, SIMULATIONS, gumbel_scale=0.0
        ).action

    def stochastic(seed, state):
        given = (), jax.random.key(seed), root_of(state), decision, chance, SIMULATIONS
        return mctx.stochastic_muzero_policy(*given, dirichlet_fraction=0.0).action_weights.argmax(axis=1)

    return {"mctx, Gumbel MuZero": jax.jit(gumbel), "mctx, stochastic MuZero": jax.jit(stochastic)}


def scores(envs, act, batches: int = 4) -> np.ndarray:
    """Every policy meets the same dice."""
    found = []
    for batch in range(batches):
        observations, infos = envs.reset(seed=ROWS * batch)
        totals, running = np.zeros(ROWS), np.ones(ROWS, bool)
        while running.any():
            observations, rewards, ended, _, infos = envs.step(np.asarray(act(observations, infos)))
            totals, running = totals + rewards * running, running & ~ended
        found.append(totals)
    return np.concatenate(found)


def beside_mctx() -> None:
    envs = gym.make_vec("VR/Pig-v0", ROWS, **PIG)
    network, seeds, acts = fitted(envs), iter(range(10**9)), {}
    for name, policy in mctx_policies(network).items():
        acts[name] = lambda seen, _, policy=policy: np.asarray(
            policy(next(seeds), np.rint(seen * SCALES).astype(np.int32))
        )
    for name, settings in SETTINGS.items():
        agent = UCT(SIMULATIONS, prior=network, leaf_value=network, seed=0, **settings)
        acts[f"UCT, {name}"] = lambda *shown, agent=agent: agent.act(envs, *shown)
    envs.reset(seed=0)
    for _ in range(2):
        observations, *_, infos = envs.step(np.zeros(ROWS, int))
    seconds = median_seconds({name: lambda act=act: act(observations, infos) for name, act in acts.items()})
    rate = (infos["action_mask"].sum(axis=1) > 1).sum() * SIMULATIONS  # A forced move needs none.
    print("| Pig | simulations a second | over mctx's quicker | score |\n| --- | --- | --- | --- |")
    rates = {
        name: (ROWS * SIMULATIONS if "mctx" in name else rate) / taken for name, taken in seconds.items()
    }
    peer = max(own for name, own in rates.items() if "mctx" in name)
    for name, act in acts.items():
        found = scores(envs, act)
        score = f"{found.mean():.1f} ± {found.std() / len(found) ** 0.5:.1f}"
        print(f"| {name} | {rates[name]:,.0f} | {rates[name] / peer:.1f} | {score} |", flush=True)
    alone = scores(envs, lambda seen, infos: (network(seen)[0] + infos["action_mask"]).argmax(axis=1))
    print(f"| the network alone | | | {alone.mean():.1f} |")


if __name__ == "__main__":
    beside_mctx() if "mctx" in sys.argv else beside_the_network()
