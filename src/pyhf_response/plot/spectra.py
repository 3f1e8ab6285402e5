"""Counts against rates, and the toys behind them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.base.errors import ResponseError, check_choice
from pyhf_response.binning.geometry import Axis
from pyhf_response.binning.plain import from_plain
from pyhf_response.plot.canvas import (
    DATA,
    GUIDE,
    Drawn,
    axes,
    centres,
    expect,
    label_axis,
    legend,
    saved_part,
    typed,
)

HATCHED = {"fill": False, "hatch": "/////", "color": "0.3", "linewidth": 0}


def chosen(what: str, name: str | None, known: Mapping[str, Any]) -> tuple[str, Any]:
    """By name, or the first."""
    if not known:
        raise ResponseError(f"the result has no {what}.")
    name = name or next(iter(known))
    check_choice(what, name, known)
    return name, known[name]


def bin_axis(plain: Any, size: int, name: str) -> Axis:
    """The variable if the bins run along just one, in order; else the bin number."""
    if plain is not None and len((binning := from_plain(plain)).variables) == 1:
        axis = Axis.of(binning, binning.variables[0])
        if np.array_equal(axis.ranges, Axis.numbering("", size).ranges):
            return axis
    return Axis.numbering(name, size)


def poisson_bars(counts: Array) -> Array:
    """Garwood's central 68% interval, as lengths below and above."""
    from scipy.stats import gamma

    lower = np.nan_to_num(gamma.ppf(0.158655, counts))
    return np.array([counts - lower, gamma.ppf(0.841345, counts + 1) - counts])


def stack(rates: Any, channel: str | None = None, *, ax: Any = None) -> Drawn:
    """The counts over the stacked samples of `rates`, with the toys' band and a ratio panel.

    The ratio panel takes the lower part of `ax`, or give `ax` as a pair.
    """
    expect(rates, "rates")
    name, own = chosen("channel", channel, rates.channels)
    if isinstance(ax, list | tuple | np.ndarray):
        ax, below = map(axes, ax)
    else:
        whole = axes(ax)
        grid = whole.get_subplotspec().subgridspec(2, 1, height_ratios=(3, 1), hspace=0.0)
        whole.set_subplotspec(grid[0])
        ax, below = whole, axes(whole.figure.add_subplot(grid[1]))
    axis = bin_axis(own.binning, len(own.counts), "reco bin")
    artists: dict[str, Any] = {"ratio": below}
    floor = np.zeros(len(own.counts))
    for sample, values in sorted(own.samples.items(), key=lambda item: item[1].sum()):
        artists[f"sample {sample}"] = ax.stairs(
            floor + values,
            axis.edges,
            baseline=floor,
            fill=True,
            color=f"C{list(own.samples).index(sample)}",
            alpha=0.75,
            linewidth=0,
            label=typed(sample),
        )
        floor = floor + values
    total, bars = np.where(own.total > 0, own.total, np.nan), poisson_bars(own.counts)
    if own.band.any():
        artists["band"] = ax.stairs(
            own.total + own.band,
            axis.edges,
            baseline=own.total - own.band,
            label="toys, \N{PLUS-MINUS SIGN}1 sd",
            **HATCHED,
        )
        below.stairs(1 + own.band / total, axis.edges, baseline=1 - own.band / total, **HATCHED)
    artists["data"] = ax.errorbar(centres(axis.edges), own.counts, bars, label="data", **DATA)
    ratios = own.counts / total
    below.errorbar(centres(axis.edges), ratios, bars / total, **DATA)
    below.axhline(1, **GUIDE)
    reach = np.nanmax(
        [0.02, *(1.15 * np.abs(ratios - 1) + np.nanmedian(bars / total)), *(1.2 * own.band / total)]
    )
    below.set(ylabel="data / model", ylim=(max(0, 1 - reach), 1 + min(reach, 3)))
    for panel in (ax, below):
        label_axis(panel.xaxis, axis)
    ax.set(xlabel="", ylabel="events in the bin", ylim=(0, None))
    ax.tick_params(labelbottom=False)
    ax.set_title(
        f"{typed(name)}, {'after' if rates.fitted else 'before'} the fit", fontsize="medium"
    )
    legend(
        ax,
        0.1 + 0.08 * -(-(len(own.samples) + 2) // 3),
        ncols=3,
        loc="upper center",
        columnspacing=1.2,
    )
    return Drawn(ax, artists)


def weights(fit: Any, toy_set: str | None = None, *, ax: Any = None) -> Drawn:
    """The toys' posterior weights at the best fit, largest first."""
    expect(fit, "fit")
    name, own = chosen(
        "toy set with posterior weights", toy_set, saved_part(fit.toy_weights, "toy weights")
    )
    ax = axes(ax)
    artists = {
        "weights": ax.stairs(
            np.sort(own)[::-1],
            np.arange(len(own) + 1) + 0.5,
            fill=True,
            label=f"{typed(name)}: {1 / (own @ own):.1f} effective toys",
        ),
        "equal": ax.axhline(1 / len(own), label="equal weights", **GUIDE),
    }
    ax.set(xlabel="toy, by rank", ylabel="posterior weight", xlim=(0, len(own) + 1))
    legend(ax, 0.1)
    return Drawn(ax, artists)
