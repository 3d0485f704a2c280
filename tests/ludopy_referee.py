"""Replays our Ludo games in LUDOpy. `python tests/ludopy_referee.py` checks 150,000 moves."""

import ludopy
import numpy as np
from helpers import is_over, started_aec

from vr_envs.core.chance import below


class Referee(ludopy.Game):
    """LUDOpy with a loaded die."""

    def _dice_generator(self):
        self.current_dice = self.next_die

    def _add_to_hist(self):
        """Its history is only for drawing."""

    def roll(self, die):
        self.next_die = die
        (_, movable, *_), player = self.get_observation()
        return player, movable.tolist()


def dice_of(env):
    """The dice of an episode, skipped ones included, read at the game's own addresses."""
    chance = env.match.run["dice"].copy()
    return lambda turn, roll: 1 + below(chance, 6, turn, roll, 0)


def check_game(players, seed):
    """Returns the moves checked and the dice rolled."""
    env, referee = started_aec("VR/Ludo-v0", seed=seed, players=players), Referee(list(range(players, 4)))
    die_at, rng = dice_of(env), np.random.default_rng(seed)
    moves = rolls = turn = roll = 0
    while not is_over(env):
        die = die_at(turn, roll)
        player, movable = referee.roll(die)
        piece = int(rng.choice(movable)) if movable else -1
        if movable:
            assert (env.position["player"], env.position["die"]) == (player, die)
            assert np.flatnonzero(env.action_masks()).tolist() == movable
            env.step(piece)
            moves += 1
        referee.answer_observation(piece)
        assert env.position["pieces"] == [list(seat.pieces) for seat in referee.players[:players]]
        turn, roll = (turn, roll + 1) if referee.current_player == player else (turn + 1, 0)
        rolls += 1
    assert list(env.rewards.values()) == [float(seat == referee.first_winner_was) for seat in range(players)]
    return moves, rolls


if __name__ == "__main__":
    for players in (2, 3, 4):
        games = []
        while sum(moves for moves, _ in games) < 50_000:
            games.append(check_game(players, len(games)))
        moves, rolls = np.array(games).T
        length = f"{rolls.mean():.1f} ± {rolls.std() / len(rolls) ** 0.5:.1f}"
        print(f"{players} players: {moves.sum()} moves agree; {length} rolls a game")
