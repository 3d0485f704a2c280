"""Train a network by self-play in two-player Pig, as AlphaZero does. Needs torch, and takes five minutes.

The search plays on the network, and the network is then fitted to what the search found.
"""

import sys
import time
from collections import deque

import numpy as np
import torch
from torch.nn import functional

import vr_envs
from vr_agents import UCT, evaluate, record

QUICK = "--quick" in sys.argv
SECONDS, GAMES, SIMULATIONS, UPDATES, BATCH = (1, 4, 8, 2, 16) if QUICK else (270, 256, 64, 150, 512)
ACTIONS, NUMBERS, WIDTH = 2, 4, 128


def make_game():
    return vr_envs.make_aec("VR/Pig-v0", players=2)


torch.manual_seed(0)
torch.set_num_threads(1)  # So small a network gains nothing from more.
layers = torch.nn.Sequential(
    torch.nn.Linear(NUMBERS, WIDTH),
    torch.nn.ReLU(),
    torch.nn.Linear(WIDTH, WIDTH),
    torch.nn.ReLU(),
    torch.nn.Linear(WIDTH, ACTIONS + 1),
)
optimizer = torch.optim.Adam(layers.parameters())


def forward(numbers):
    """The logits of the actions, and the value to the player who is to move."""
    outputs = layers(torch.as_tensor(numbers))
    return outputs[:, :ACTIONS], outputs[:, ACTIONS].tanh()


@torch.no_grad()
def network(observations):
    """The search calls this once for the waiting positions of all its games."""
    logits, values = forward(observations["observation"])
    return logits.softmax(dim=1), values


def network_alone(observation, mask):
    probabilities, _ = network({"observation": observation["observation"][None]})
    return int(np.where(mask, probabilities[0], -1).argmax())


def fit(tapes, learning_rate):
    """The policy learns the search's weights, and the value a mix of the search's and the game's result."""
    numbers = np.concatenate([tape.observations["observation"] for tape in tapes])
    weights = torch.as_tensor(np.concatenate([tape.action_weights for tape in tapes]))
    values = [0.9 * tape.values + 0.1 * tape.returns[np.arange(len(tape)), tape.movers] for tape in tapes]
    values = torch.as_tensor(np.concatenate(values), dtype=torch.float32)
    optimizer.param_groups[0]["lr"] = learning_rate
    for rows in torch.randint(len(numbers), (UPDATES, BATCH)):
        logits, predicted = forward(numbers[rows])
        loss = functional.cross_entropy(logits, weights[rows]) + 10 * functional.mse_loss(
            predicted, values[rows]
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def report(games):
    result = evaluate(network_alone, make_game, games, opponent="hold-at-20", progress=False)
    wins = np.mean(result.returns > 0)
    print(f"the network alone wins {wins:.1%} of {games} games against hold-at-20", flush=True)


if __name__ == "__main__":
    planner = UCT(SIMULATIONS, prior=network, leaf_value=network, root_noise=0.25, seed=0)
    tapes, began, iteration = deque(maxlen=4), time.monotonic(), 0
    while (done := (time.monotonic() - began) / SECONDS) < 1:
        tapes.append(
            record(planner, make_game, GAMES, seed=iteration, temperature=1.0, max_steps=400, progress=False)
        )
        fit(tapes, learning_rate=2e-3 * (1 - done))
        iteration += 1
        if iteration % 20 == 0:
            print(f"after {iteration * GAMES} games of self-play, ", end="")
            report(200)
    report(4 if QUICK else 4000)
