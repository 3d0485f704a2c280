"""Figure 1 of Veness et al.: bias and variance of UCT's estimates at the start of Pig."""

import gymnasium as gym
import numpy as np
from common import budget_axis, new_figure, parse_options, save

from vr_agents import UCT
from vr_envs.pig import solve


def main() -> None:
    options = parse_options(__doc__)
    budgets = [2**power for power in range(4, 7 if options.quick else 16)]
    repeats = 20 if options.quick else 1000
    env = gym.make("vr_envs:VR/Pig-v0")
    env.reset(seed=0)
    roll, stop = solve().action_values()
    agents = {
        "plain": [UCT.plain(budget, exploration=100, seed=0) for budget in budgets],
        "default": [UCT(budget, seed=0) for budget in budgets],
    }
    figure, panels = new_figure(2, 10, 4)
    for style, (name, ladder) in zip(("-", "--"), agents.items(), strict=True):
        values = np.array([[agent.plan(env).values for _ in range(repeats)] for agent in ladder])
        errors = (values[..., 0] - roll, values[..., 0] - values[..., 1] - (roll - stop))
        for axes, error in zip(panels, errors, strict=True):
            axes.plot(budgets, error.mean(axis=1) ** 2, style, color="C0", label=f"bias², {name}")
            axes.plot(budgets, error.var(axis=1), style, color="C1", label=f"variance, {name}")
        print(name, "variance of roll minus stop:", errors[1].var(axis=1).round(1).tolist())
        print(name, "bias of roll minus stop:", errors[1].mean(axis=1).round(1).tolist())
    for axes, title in zip(panels, ("the value of rolling", "rolling minus stopping"), strict=True):
        budget_axis(axes, budgets[::2])
        axes.set(title=f"Error in {title}", yscale="log", ylabel="part of the mean squared error")
        axes.legend(fontsize=8)
    save(figure, options, "veness_figure1.png")


if __name__ == "__main__":
    main()
