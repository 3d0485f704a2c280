"""The hand-written gradients against torch's autograd, and λ-returns against a calculation by hand."""

import math

import numpy as np
import pytest
from gymnasium import spaces
from helpers import random_model, started

from vr_agents.learning.experience import COPY, ENDED, EXPLORED, GREEDY, REAL, ROW, Experience
from vr_agents.learning.fitting import losses
from vr_agents.learning.fitting.targets import Targets, make_targets
from vr_agents.model.learned import core_of
from vr_agents.model.parts import lay_out
from vr_envs.spaces.actions import ActionParts

torch = pytest.importorskip("torch")
perceptron = pytest.importorskip("vr_agents.learning.fitting.perceptron")


def experience_of(rows, features=None, rewards=None, actions=(), advice=None, masks=None):
    """`rows` are dicts of a row's fields."""
    records, count = np.zeros(len(rows), ROW), len(rows)
    for record, fields in zip(records, rows, strict=True):
        for name, value in fields.items():
            record[name] = value
    return Experience(
        records,
        np.zeros((count, 1), np.float32) if features is None else np.float32(features),
        np.zeros((count, 1), np.float32) if rewards is None else np.float32(rewards)[:, None],
        np.zeros((count, 0)) if advice is None else np.array(advice, float),
        np.zeros((count, 0), np.int8) if masks is None else np.int8(masks),
        np.array(actions, float).reshape(len(actions), -1) if len(actions) else np.zeros((0, 1)),
        np.zeros((len(actions), 1), np.float32),
    )


def targets_of(returns=(), q_estimates=()):
    column = np.float32(returns).reshape(-1, 1)
    return Targets(column, column, np.float32(q_estimates).reshape(-1, 1), np.zeros(1, np.int64))


def test_the_backward_pass_is_autograds():
    rng = np.random.default_rng(0)
    network = perceptron.TrainedPerceptron((5, 7, 6, 3), rng)
    for weights, biases in network.layers:
        weights[:], biases[:] = rng.normal(size=weights.shape), rng.normal(size=biases.shape)
    inputs, at_outputs = (np.float32(rng.normal(size=(9, width))) for width in (5, 3))
    tensors = [torch.tensor(array, requires_grad=True) for layer in network.layers for array in layer]
    hidden = torch.tensor(inputs)
    for at in range(0, 6, 2):
        hidden = torch.nn.functional.linear(hidden.relu() if at else hidden, *tensors[at : at + 2])
    hidden.backward(torch.tensor(at_outputs))
    np.testing.assert_allclose(network.forward(inputs), hidden.detach(), rtol=1e-4, atol=1e-5)
    network.descend(at_outputs, 0.0, math.inf)
    expected = torch.cat([tensor.grad.ravel() for tensor in tensors])
    np.testing.assert_allclose(network._flat.grad, expected, rtol=1e-4, atol=1e-4)


def test_the_values_loss_counts_levels_and_differences_within_a_group():
    returns, (mean, unit, weight) = [3.0, -1.0, 4.0, 0.5], (1.0, 2.0, 5.0)
    outputs = torch.tensor([[0.3], [-0.2], [0.9], [0.1]], requires_grad=True)
    errors = outputs[:, 0] - (torch.tensor(returns) - mean) / unit
    ((errors**2).sum() / 2 + weight * ((errors[1:] - errors[1:].mean()) ** 2).sum() / 2).backward()
    found, rows, groups = outputs.detach().numpy().copy(), np.arange(4), np.array([0, 1, 1, 1])
    experience = experience_of([{"kind": REAL}, *[{"kind": COPY}] * 3])
    losses.value_gradients(
        experience, targets_of(returns), rows, groups, found, (mean, unit, weight), np.zeros(2)
    )
    np.testing.assert_allclose(found, outputs.grad, rtol=1e-5)


def advantage_gradients(parts, experience, targets, outputs, scale, cloning_weight):
    found, given = np.empty((1, len(outputs)), np.float32), outputs.detach().numpy()[None]
    losses.advantage_gradients(
        parts, experience, targets, np.zeros(1, int), given, scale, 1e9, cloning_weight, found
    )
    return found[0]


def test_the_advantages_loss_fits_differences_on_an_asinh_scale():
    """The first part has three levels. The second is a quadratic B-spline with four control points."""
    space = spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 2, (1,))])
    actions, q_estimates, scale = [[0, 0.5], [2, 0.5], [1, 1.75], [0, 0.0]], [1.0, -2.0, 1.5, 0.25], 0.7
    outputs = torch.tensor([0.4, -0.3, 0.1, 0.2, 0.6, -0.5, 0.3], requires_grad=True)

    def score(level, amount):
        t, first = amount % 1, 3 + int(amount)
        return (
            outputs[level]
            + torch.tensor([(1 - t) ** 2, 1 + 2 * t * (1 - t), t**2]) @ outputs[first : first + 3] / 2
        )

    scores = torch.stack([score(*action) for action in actions])
    gaps = scores - scores.max()
    errors, weights = gaps.sinh() - torch.tensor(q_estimates) / scale, gaps.detach().cosh() ** -2
    (weights * (errors - weights @ errors / weights.sum()) ** 2 / 2).sum().backward()
    experience, parts = experience_of([{"trials": 4}], actions=actions), lay_out(ActionParts(space), [0, 4])
    found = advantage_gradients(parts, experience, targets_of([0], q_estimates), outputs, scale, 0.0)
    np.testing.assert_allclose(found, outputs.grad, rtol=1e-4, atol=1e-6)


def test_cloning_a_rule_is_a_cross_entropy_over_the_legal_actions():
    outputs, temperature = (
        torch.tensor([0.04, 9.0, -0.03, 0.01], requires_grad=True),
        losses._RULE_TEMPERATURE,
    )
    (-3 * temperature * (outputs[[0, 2, 3]] / temperature).log_softmax(0)[1]).backward()
    experience = experience_of([{"advised": 1}], advice=[[2]], masks=[[1, 0, 1, 1]])
    found = advantage_gradients(
        lay_out(ActionParts(spaces.Discrete(4))), experience, targets_of([0]), outputs, 1, 3.0
    )
    np.testing.assert_allclose(found, outputs.grad, rtol=1e-4)


@pytest.mark.parametrize("lambda_", [0.0, 0.6, 1.0])
def test_lambda_returns_by_hand(lambda_):
    """Four real states end an episode. The second explores, and has two copies of two steps each."""
    model, gamma = random_model(started("VR/Pig-v0"), gamma=0.9), 0.9
    rng = np.random.default_rng(1)
    features, r = rng.normal(size=(8, core_of(model).encoder.numbers)), rng.normal(size=8)
    v = model.value(np.float32(features))
    branching = {"kind": REAL, "went": EXPLORED, "trials": 2, "depth": 2, "taken": 1}
    rows = [{"kind": REAL, "went": GREEDY}, branching, *[{"kind": COPY}] * 4, {"kind": REAL, "went": GREEDY}]
    experience = experience_of([*rows, {"kind": REAL, "went": ENDED, "mover": -1}], features, r, [[0], [1]])
    targets = make_targets(core_of(model).networks, experience, lambda_, (-1e9, 1e9), False)

    def back(at, later):
        return r[at] + gamma * ((1 - lambda_) * v[at] + lambda_ * later)

    halfway = [r[at + 1] + gamma * v[at + 1] for at in (2, 4)]
    greedy, other = back(2, halfway[0]), back(4, halfway[1])
    np.testing.assert_allclose(targets.q_estimates[:, 0], [greedy, other], rtol=1e-4)
    # A state is worth what its greedy action leads to, whatever the episode really did.
    expected = [back(1, greedy), greedy, halfway[0], np.nan, halfway[1], np.nan, r[7], np.nan]
    np.testing.assert_allclose(targets.returns[:, 0], expected, rtol=1e-4)


def test_with_components_each_action_is_fitted_by_the_one_that_scores_it_highest():
    actions, q_estimates = [[0, 0], [1, 0], [1, 1], [0, 1]], [0.0, -3.0, 1.0, -2.0]
    outputs = torch.tensor([0.5, -0.4, 0.2, -0.6, -0.3, 0.1, -0.2, 0.3], requires_grad=True)
    heads = outputs.reshape(2, 2, 2)  # They go by component, part and level.
    scores = torch.stack([(heads[:, 0, one] + heads[:, 1, other]).max() for one, other in actions])
    gaps = scores - scores.max()
    errors, weights = gaps.sinh() - torch.tensor(q_estimates), gaps.detach().cosh() ** -2
    (weights * (errors - weights @ errors / weights.sum()) ** 2 / 2).sum().backward()
    parts = lay_out(ActionParts(spaces.MultiBinary(2)), components=2)
    experience = experience_of([{"trials": 4}], actions=actions)
    found = advantage_gradients(parts, experience, targets_of([0], q_estimates), outputs, 1.0, 0.0)
    assert outputs.grad[:4].any() and outputs.grad[4:].any()
    np.testing.assert_allclose(found, outputs.grad, rtol=1e-4, atol=1e-6)
