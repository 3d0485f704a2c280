"""What a bandit learner holds: one record, and one row an arm."""

import numpy as np

from vr_envs.core.chance import CHANCE

ALL_ARMS, COORDINATE, ANTITHETIC, EPSILON_GREEDY, UPPER_BOUND, THOMPSON = range(6)
PULLS_PER_UPDATE = 3

MEMORY = np.dtype(
    [
        ("chance", CHANCE),
        ("method", np.int64),
        ("parameter", np.float64),  # The learning rate, epsilon, exploration constant or noise.
        ("baseline", np.int64),
        ("m", np.int64),
        ("paired", np.int64),
        ("pulls", np.int64),
        ("mean_reward", np.float64),
        ("shift", np.float64),  # An arm's weight is exp(preference - shift).
        ("total_weight", np.float64),
        # An update of one coordinate, the target, from three pulls.
        ("target", np.int64),
        ("queued", np.int64),  # Pulls still to be made.
        ("queue", np.int64, PULLS_PER_UPDATE),
        ("factors", np.float64, PULLS_PER_UPDATE),  # The gradient is the sum of each factor times its reward.
        ("reference", np.float64),  # The baseline for all three.
        ("gradient", np.float64),
    ]
)

ARM = np.dtype(
    [
        ("preference", np.float64),
        ("weight", np.float64),
        ("by_rank", np.int64),  # Row i names the arm with the i-th highest preference.
        ("pulls", np.int64),
        ("mean", np.float64),
    ]
)
