"""An agent's mean return over a block of episodes: the objective of `tune_agent`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vr_agents.evaluation.episodes import play_episodes
from vr_agents.evaluation.task import Task
from vr_agents.heuristic import Heuristic
from vr_agents.players import as_agent
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.core.chance import mix
from vr_envs.core.frame import (
    NO_ACTION,
    Floats,
    Frame,
    copy_frame,
    luck_against_rivals,
    run_of,
)
from vr_envs.core.kernel import Kernel, play, playout_mode
from vr_envs.core.linking import Constants
from vr_envs.core.match import Match
from vr_envs.core.stepping import deal
from vr_envs.jit import compiled

_LONGEST_EPISODE = 1_000_000


@compiled
def _total_return(
    kernel: Kernel,
    constants: Constants,
    blank: Frame,
    frame: Frame,
    coefficient: float,
    seed: int,
    episodes: int,
    paired: bool,
    steps: int,
) -> float:
    run, total = run_of(frame), 0.0
    for episode in range(episodes):
        copy_frame(frame, blank)
        deal(
            kernel,
            frame,
            constants,
            mix(seed, episode // 2 if paired else episode),
            paired and episode % 2 == 1,
        )
        play(kernel, frame, constants, NO_ACTION, steps)
        seat = max(run.seat, 0)
        total += run.outcome.reward[seat] + coefficient * luck_against_rivals(
            run.outcome.luck, seat, run.players
        )
    return total


def compiled_game(task: Task) -> tuple[Match, int] | None:
    """If heuristics can play the task's episodes without Python, its game and the most steps in one."""
    with task.sample() as env:
        view = EnvView(env)
    match = view.compiled_episodes if view.gym else None
    return (match, int(min(view.steps_left, _LONGEST_EPISODE))) if match else None


@dataclass(frozen=True)
class MeanReturn:
    """`tune` adds `stored_settings` to a checkpoint, so that another env or agent cannot resume it."""

    make: Callable[[Floats], Any]
    task: Task
    game: tuple[Match, int] | None
    episodes: int
    stored_settings: dict[str, Any]

    def __call__(self, x: Floats, rng: np.random.Generator) -> float:
        agent, seed = as_agent(self.make(x), "what agent(x) returns"), int(rng.integers(2**62))
        if self.game is None or type(agent) is not Heuristic:
            first = 2 * int(rng.integers(2**20))  # Short blocks then visit every seat too.
            return play_episodes(agent, self.task, seed, range(first, first + self.episodes))["return"].mean()
        match, steps = self.game
        variate, coefficient = match.game.best_variate()
        mode = playout_mode(1.0, self.task.antithetic, False, variate)
        kernel, constants = match.bind_policy(agent.heuristic_name, "heuristic", mode)
        blank = match.blank_with_luck()
        frames = (blank, np.empty_like(blank))
        total = _total_return(
            kernel, constants, *frames, coefficient, seed, self.episodes, self.task.antithetic, steps
        )
        return total / self.episodes
