"""How each loss, and the local method, withstands several kinds of corruption."""

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from tqdm import tqdm

import isojax
from experiments._support import data, plotting, runner
from experiments._support.runner import Results
from isojax import local, losses

_SCALED = ("huber", "cauchy", "welsch", "tukey", "truncated")
_LOCAL = "cauchy, local"


def compute(config: ConfigDict) -> Results:
    named = {"squared": losses.squared(), "absolute": losses.absolute()}
    named |= {
        name: getattr(losses, name)(config[f"{name}_scale"] * config.noise) for name in _SCALED
    }
    errors: dict[str, dict[str, list[np.ndarray]]] = {}
    unproven = 0
    for kind in tqdm(data.CORRUPTIONS, desc="adversarial"):
        for share in config.corruptions:
            # The signal is read backwards, so that it rises.
            batch = data.observations(
                config.n, share, config.noise, config.seed, config.replications, kind
            )[:, ::-1]
            fits = {
                name: [isojax.isotonic_regression(y, loss=loss) for y in batch]
                for name, loss in named.items()
            }
            unproven += sum(not fit.converged for row in fits.values() for fit in row)
            fits[_LOCAL] = [local.majorize_minimize(y, loss=named["cauchy"]) for y in batch]
            for name, row in fits.items():
                # No loss can reject a wild last value, and a mean would show nothing else.
                misses = np.abs(np.array([fit.x for fit in row]) - data.signal(config.n)[::-1])
                error = np.quantile(misses, 0.9, axis=1)
                errors.setdefault(kind, {}).setdefault(name, []).append(error)
    return {"corruptions": config.corruptions, **data.log_errors(errors), "unproven": unproven}


def draw(results: Results) -> dict[str, Figure]:
    figure, panels = plotting.panels(4, 2)
    figure.set_size_inches(15, 7.5)
    for axes, (kind, errors) in zip(panels, results["log10_error"].items(), strict=True):
        for index, (name, row) in enumerate(errors.items()):
            colour = plotting.colour(list(errors).index("cauchy") if name == _LOCAL else index)
            each, line = data.by_replication(results, kind, name), "--" if name == _LOCAL else "-"
            plotting.mean_curve(
                axes, results["corruptions"], row, each, linestyle=line, color=colour, label=name
            )
        axes.set(title=kind, xlabel="share corrupted")
        axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel("log10 of the error that nine points in ten stay within")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    return {"adversarial": figure}


def claims(results: Results) -> list[tuple[str, str]]:
    column = int(np.argmin(np.abs(np.array(results["corruptions"]) - 0.5)))
    share = results["corruptions"][column]
    found = [
        (
            f"Ours: how the losses compare under {kind}.",
            f"log10 error at {share:.0%}: "
            + "; ".join(f"{name}: {row[column]:.2f}" for name, row in errors.items()),
        )
        for kind, errors in results["log10_error"].items()
    ]
    return [*found, ("Ours: every global fit is certified.", f"{results['unproven']} are not")]


EXPERIMENT = runner.Experiment("adversarial", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
