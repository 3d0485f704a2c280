"""Figures 1 to 4 of Kocsis and Szepesvári: SPSA and RSPSA on the encoder, by the size of perturbations."""

import encoder
import joblib
import numpy as np
from common import new_figure, parse_options, save

from vr_agents import tune

# The paper's appendix B, but for figure 1's rate of 0.1, which diverges here. Both SPSA panels move by
# figure 2's 0.01 for each perturbation.
SPSA = {"method": "spsa", "momentum": 0.5}
RSPSA = {"method": "rspsa", "batch_size": 50, "scale": 0.5, "step_factors": (0.95, 1.05)}
SIZES, COUPLINGS = (0.001, 0.01, 0.1, 0.3, 1, 3), (0.1, 0.3, 1, 2, 4, 10)
PANELS = {
    "1: SPSA, batches of 1": (SPSA | {"batch_size": 1, "learning_rate": 0.01}, "perturbation", SIZES),
    "2: SPSA, batches of 50": (SPSA | {"batch_size": 50, "learning_rate": 0.5}, "perturbation", SIZES),
    "3: RSPSA, uncoupled": (RSPSA, "perturbation", SIZES),
    "4: RSPSA, coupled": (RSPSA, "coupling", COUPLINGS),
}


def least_errors(settings, marks, seed):
    """As in the paper, the least error seen by each number of evaluations."""
    seen = []

    def watch(step):
        seen.append((step.evaluations, encoder.excess_error(step.x)))
        return step.evaluations >= marks[-1]

    x0 = encoder.first_weights(seed)
    tune(
        encoder.objective,
        x0,
        evaluations=marks[-1] * 9 // 8,
        seed=seed,
        callback=watch,
        progress=False,
        **settings,
    )
    return [min(error for spent, error in seen if spent <= mark) for mark in marks]


def main():
    options = parse_options(__doc__)
    marks, runs = ((100, 200, 400), 1) if options.quick else ((1000, 10_000, 50_000), 5)
    figure, panels = new_figure(4, 14, 3.8)
    for axes, (title, (settings, varied, values)) in zip(panels, PANELS.items(), strict=True):
        jobs = [(settings | {varied: value}, marks, seed) for value in values for seed in range(runs)]
        errors = joblib.Parallel(options.workers)(joblib.delayed(least_errors)(*job) for job in jobs)
        errors = np.reshape(errors, (len(values), runs, len(marks)))
        for mark, at_mark in zip(marks, errors.transpose(2, 0, 1), strict=True):
            mean = at_mark.mean(axis=1)
            spread = abs(np.array([at_mark.min(axis=1), at_mark.max(axis=1)]) - mean)
            axes.errorbar(
                values, mean, spread, marker="o", markersize=3, capsize=2, label=f"{mark:,} evaluations"
            )
            best = f"{mean.min():.2f} above the floor ({mean.min() + encoder.FLOOR:.2f} in all)"
            print(
                f"figure {title}, {mark:,} evaluations: {best}, at {varied}={values[mean.argmin()]}",
                flush=True,
            )
        axes.set(title=f"Figure {title}", xlabel=varied, xscale="log", ylim=(0, 5))
    panels[0].set_ylabel("squared error above the noise floor")
    panels[0].legend(fontsize=8)
    save(figure, options, "kocsis_figures1-4.png")


if __name__ == "__main__":
    main()
