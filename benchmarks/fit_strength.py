"""Fits the weights in vr_envs/omaha/strength.py by least squares, and prints them."""

import numpy as np

from vr_envs.omaha.cards import BITS
from vr_envs.omaha.ranking import pot_share
from vr_envs.omaha.strength import FEATURES, write_features

DEALS = 400_000

if __name__ == "__main__":
    decks = np.random.default_rng(0).permuted(np.tile(BITS, (DEALS, 1)), axis=1)
    hands, rivals, rivers = (decks[:, first:last].sum(axis=1) for first, last in ((0, 4), (4, 8), (8, 13)))
    shares = np.array(
        [pot_share(hands[deal], rivals[deal : deal + 1], rivers[deal]) for deal in range(DEALS)]
    )
    for shown in (0, 3, 4, 5):
        features = np.zeros((DEALS, FEATURES))
        for hand, board, row in zip(hands, decks[:, 8 : 8 + shown].sum(axis=1), features, strict=True):
            write_features(hand, board, row)
        weights = np.linalg.lstsq(features, shares)[0].round(3) + 0.0
        explained = 1 - np.var(shares - features @ weights) / np.var(shares)
        print(f"{weights.tolist()},  # explains {explained:.0%} of the variance")
