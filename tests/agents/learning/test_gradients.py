"""The hand-written gradients against torch's autograd, and λ-returns against a calculation by hand."""

import numpy as np
import pytest
from gymnasium import spaces

from vr_agents import LearnConfig
from vr_agents.evaluation.task import define_task
from vr_agents.learning.defaults import fill_in
from vr_agents.learning.experience import COPY, ENDED, EXPLORED, GREEDY, REAL, ROW, UNUSED, Experience
from vr_agents.learning.fitting import losses, weighting
from vr_agents.learning.fitting.perceptron import TrainedPerceptron
from vr_agents.learning.fitting.replay import Replay
from vr_agents.learning.fitting.targets import Targets, make_targets
from vr_agents.learning.fitting.trainer import Trainer
from vr_agents.learning.status import Request
from vr_agents.learning.survey import survey
from vr_agents.model.parts import lay_out
from vr_envs.spaces.actions import ActionParts

torch = pytest.importorskip("torch")


def experience_of(rows, rewards=None, actions=(), masks=None):
    """`rows` are dicts of a row's fields. Each row's one feature is its number."""
    records, count = np.zeros(len(rows), ROW), len(rows)
    for record, fields in zip(records, rows, strict=True):
        for name, value in fields.items():
            record[name] = value
    return Experience(
        records,
        np.arange(count, dtype=np.float32)[:, None],
        np.zeros((count, 1), np.float32) if rewards is None else np.float32(rewards)[:, None],
        np.array(actions, float) if len(actions) else np.zeros((count, 1)),
        np.zeros((count, 0), np.int8) if masks is None else np.int8(masks),
    )


def branching(trials, depth, **fields):
    """A real row and its copies, of which no two land alike."""
    firsts = [{"kind": COPY, "taken": trial} for trial in range(trials)]
    later = [{"kind": COPY}] * (trials * (depth - 1))
    return [{"kind": REAL, "trials": trials, "depth": depth} | fields, *firsts, *later]


def test_the_backward_pass_is_autograds():
    rng = np.random.default_rng(0)
    network = TrainedPerceptron((5, 7, 6, 3), rng)
    for weights, biases in network.layers:
        weights[:], biases[:] = rng.normal(size=weights.shape), rng.normal(size=biases.shape)
    inputs, at_outputs = (np.float32(rng.normal(size=(9, width))) for width in (5, 3))
    tensors = [torch.tensor(array, requires_grad=True) for layer in network.layers for array in layer]
    hidden = torch.tensor(inputs)
    for at in range(0, 6, 2):
        hidden = torch.nn.functional.linear(hidden.relu() if at else hidden, *tensors[at : at + 2])
    hidden.backward(torch.tensor(at_outputs))
    np.testing.assert_allclose(network.forward(inputs), hidden.detach(), rtol=1e-4, atol=1e-5)
    for found, weights, biases in zip(network.backward(at_outputs), tensors[::2], tensors[1::2], strict=True):
        np.testing.assert_allclose(found, np.vstack([weights.grad.T, biases.grad]), rtol=1e-4, atol=1e-4)


def test_the_optimiser_fits_what_tells_correlated_inputs_apart_sooner_than_adam():
    rng = np.random.default_rng(0)
    inputs = np.float32(rng.normal(size=(256, 1)) + 0.03 * rng.normal(size=(256, 4)))
    wanted = inputs @ np.float32([[2], [-2], [1], [-1]])
    ours, theirs = TrainedPerceptron((4, 1), rng), torch.zeros((4, 1), requires_grad=True)
    adam, batches = torch.optim.Adam([theirs], 0.02), rng.integers(256, size=(300, 32))
    for rows in batches:
        noisy = wanted[rows] + np.float32(rng.normal(0, 0.05, (32, 1)))
        ours.descend(ours.forward(inputs[rows]) - noisy, 0.02)
        adam.zero_grad()
        ((torch.tensor(inputs[rows]) @ theirs - torch.tensor(noisy)) ** 2).mean().backward()
        adam.step()
    errors = [
        np.abs(one - [2, -2, 1, -1]).max() for one in (ours.layers[0][0][0], theirs.detach().numpy()[:, 0])
    ]
    assert errors[0] < 0.3 < errors[1]


def test_the_values_loss_counts_levels_and_differences_among_copies():
    returns = np.float32([[3.0], [-1.0], [4.0], [0.5], [np.nan], [np.nan], [np.nan]])
    outputs = torch.linspace(-0.4, 0.9, 7)[:, None].requires_grad_()
    errors = outputs[:4] - torch.tensor(returns[:4])
    found, experience = np.zeros((2, 7, 1), np.float32), experience_of(branching(3, 2))
    losses.value_errors(experience, returns, outputs.detach().numpy(), found[0])
    weights = np.float32([0, 1, 5, 0.5, 0, 0, 0])
    losses.value_differences(experience, found[0], weights, found[1])
    found[1, :, 0] *= weights
    shares, copies = torch.tensor(weights[1:4]), errors[1:, 0]
    for own, loss in zip(
        found, (errors**2, shares * (copies - shares @ copies / shares.sum()) ** 2), strict=True
    ):
        np.testing.assert_allclose(
            own, torch.autograd.grad(loss.sum() / 2, outputs, retain_graph=True)[0], rtol=1e-5
        )


@pytest.mark.slow
def test_weights_spare_quiet_states_the_noise_of_others_and_still_count_rare_disasters():
    """One state pays 1. The other pays 0, but loses 1000 once in a hundred."""

    def fitted(is_weighted, seed):
        rng = np.random.default_rng(seed)
        network, weights = TrainedPerceptron((1, 16, 2), rng), np.empty(64, np.float32)
        for left in np.linspace(1, 0, 8000):
            risky = rng.random((64, 1)) < 0.5
            paid = np.where(risky, -1000.0 * (rng.random((64, 1)) < 0.01), 1.0)
            outputs = network.forward(np.float32(risky))
            errors, gradients = np.float32(outputs[:, :1] - paid), np.zeros_like(outputs)
            weighting.weigh(errors, outputs, 1, 10.0, weights)
            weighting.add_gradients(
                errors, weights if is_weighted else weights * 0 + 0.01, outputs, 1, gradients
            )
            network.descend(gradients, 0.01 * (left + 0.02))
        return network.forward(np.float32([[0], [1]]))[:, 0]

    weighted, even = (np.array([fitted(own, seed) for seed in range(4)]) for own in (True, False))
    # The last thousand batches hold 320 disasters, so that four runs' mean is good to about 0.3.
    assert weighted[:, 1].mean() == pytest.approx(-10, abs=1.2)
    assert np.abs(weighted[:, 0] - 1).mean() < np.abs(even[:, 0] - 1).mean() / 2


def advantage_errors(parts, actions, q_estimates, outputs, scale):
    experience = experience_of(branching(len(actions), 1), actions=[actions[0], *actions])
    column, found = np.float32([0, *q_estimates])[:, None], np.zeros((1, len(outputs)), np.float32)
    targets, given = Targets(column, column, column), outputs.detach().numpy()[None]
    losses.advantage_errors(parts, experience, targets, np.zeros(1, int), given, scale, found)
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
    found = advantage_errors(lay_out(ActionParts(space), [0, 4]), actions, q_estimates, outputs, scale)
    np.testing.assert_allclose(found, outputs.grad, rtol=1e-4, atol=1e-6)


def test_cloning_a_rule_is_a_cross_entropy_over_the_legal_actions():
    outputs, temperature = (
        torch.tensor([0.04, 9.0, -0.03, 0.01], requires_grad=True),
        losses._RULE_TEMPERATURE,
    )
    (-3 * temperature * (outputs[[0, 2, 3]] / temperature).log_softmax(0)[1]).backward()
    experience, found = (
        experience_of([{"advised": 1}], actions=[[2]], masks=[[1, 0, 1, 1]]),
        np.zeros((1, 4), "f"),
    )
    parts, given = lay_out(ActionParts(spaces.Discrete(4))), outputs.detach().numpy()[None]
    losses.add_imitation(parts, experience, np.zeros(1, int), given, 3.0, found)
    np.testing.assert_allclose(found[0], outputs.grad, rtol=1e-4)


@pytest.mark.parametrize("taken", [0, 1])
@pytest.mark.parametrize("lambda_", [0.0, 0.6, 1.0])
def test_lambda_returns_by_hand(lambda_, taken):
    """The second of four real states has three copies of two steps. The last copy lands as the first."""
    gamma, (v, r) = 0.9, np.random.default_rng(1).normal(size=(2, 10))
    rows = [{"kind": REAL, "went": GREEDY}, *branching(3, 2, went=EXPLORED if taken else GREEDY, taken=taken)]
    rows += [{"kind": REAL, "went": GREEDY}, {"kind": REAL, "went": ENDED, "mover": -1}]
    rows[4], rows[7], v[4] = {"kind": COPY, "taken": 0}, {"kind": UNUSED}, v[2]
    targets = make_targets(experience_of(rows, r), np.float32(v)[:, None], gamma, lambda_, (-1e9, 1e9))

    def back(at, later):
        return r[at] + gamma * ((1 - lambda_) * v[at] + lambda_ * later)

    halfway = [r[at] + gamma * v[at] for at in (5, 6)]
    tried = [back(2, halfway[0]), back(3, halfway[1]), back(4, halfway[0])]
    np.testing.assert_allclose(targets.q_estimates[2:5, 0], tried, rtol=1e-4)
    # A state is worth what its greedy action leads to, whatever the episode really did.
    own = tried[0] if taken else (tried[0] + r[8] + gamma * v[8]) / 2 + gamma * lambda_ * (r[9] - v[8])
    expected = [back(1, own), own, *halfway, *[np.nan] * 4, r[9], np.nan]
    np.testing.assert_allclose(targets.returns[:, 0], expected, rtol=1e-4, atol=1e-6)


def test_a_batch_has_whole_stretches_of_the_recent_rounds():
    replay, rows = Replay(), [*branching(2, 2, went=GREEDY) * 5, {"kind": REAL}]
    for number in range(1, 51):
        one = experience_of(rows)
        replay.keep(one._replace(features=one.features + 100 * number), number)
    batch = replay.draw(5000, 2, 0)
    rounds, places = np.divmod(np.int64(batch.features[:, 0]), 100)
    assert set(rounds) == set(range(27, 51))  # It keeps four rounds, and 40% of all.
    np.testing.assert_array_equal(batch.rows["kind"], one.rows["kind"][places])
    goes_on = (batch.rows["kind"] == COPY) | (batch.rows["went"] != ENDED)
    assert not goes_on[-1] and np.all(np.diff(places)[goes_on[:-1]] == 1)
    assert not batch.rows["trials"][~goes_on].any()


def test_with_components_each_action_is_fitted_by_the_one_that_scores_it_highest():
    actions, q_estimates = [[0, 0], [1, 0], [1, 1], [0, 1]], [0.0, -3.0, 1.0, -2.0]
    outputs = torch.tensor([0.5, -0.4, 0.2, -0.6, -0.3, 0.1, -0.2, 0.3], requires_grad=True)
    heads = outputs.reshape(2, 2, 2)  # They go by component, part and level.
    scores = torch.stack([(heads[:, 0, one] + heads[:, 1, other]).max() for one, other in actions])
    gaps = scores - scores.max()
    errors, weights = gaps.sinh() - torch.tensor(q_estimates), gaps.detach().cosh() ** -2
    (weights * (errors - weights @ errors / weights.sum()) ** 2 / 2).sum().backward()
    parts = lay_out(ActionParts(spaces.MultiBinary(2)), components=2)
    found = advantage_errors(parts, actions, q_estimates, outputs, 1.0)
    assert outputs.grad[:4].any() and outputs.grad[4:].any()
    np.testing.assert_allclose(found, outputs.grad, rtol=1e-4, atol=1e-6)


def test_a_number_whose_range_leaps_leaves_the_first_layer_small():
    """A first round may see a few states that are nearly one point."""
    found = survey(
        define_task("CartPole-v1", None),
        request := Request(None, 100, False, None, None, LearnConfig(), None),
    )
    trainer, rng = (
        Trainer(found, fill_in(found.metadata, False, 0, request), 0, None),
        np.random.default_rng(0),
    )
    for centre, spread in ((1.0, 1e-4), (0.0, 1.0)):
        trainer.inputs.take_in(states := rng.normal(centre, spread, (100, 4)).astype(np.float32))
        trainer.rescale_inputs(states)
        assert abs(trainer.state()["value/layer0/table"]).max() < 10
