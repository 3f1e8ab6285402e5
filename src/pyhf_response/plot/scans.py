"""Figures of scans, regions, test statistics and limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from pyhf_response.base.arrays import Array
from pyhf_response.base.errors import ResponseError
from pyhf_response.plot.canvas import (
    GUIDE,
    Drawn,
    axes,
    expect,
    legend,
    percent,
    pyplot,
    saved_part,
    typed,
)


def _one_parameter(result: Any) -> tuple[str, Array]:
    expect(result, "interval", "scan")
    if result.kind == "interval":
        return result.parameter, saved_part(result.values, "scan")
    if len(result.parameters) != 1:
        raise ResponseError("this scan has two parameters. Draw it with `region`.")
    return result.parameters[0], result.axes[0]


def _scale(values: Array) -> str:
    """Logarithmic for a grid in equal ratios."""
    even = (
        len(values) > 3
        and values[0] > 0
        and np.allclose(values[1:] / values[:-1], values[1] / values[0], rtol=1e-3)
    )
    return "log" if even and values[-1] > 10 * values[0] else "linear"


def _curve(result: Any, heights: Array, guide: float, label: str | None, ax: Any) -> dict[str, Any]:
    name, values = _one_parameter(result)
    (line,) = ax.plot(values, heights, label=label and typed(label))
    artists = {"curve": line, "level": ax.axhline(guide, **GUIDE)}
    if not ax.texts:
        ax.annotate(
            percent(result.level),
            (0.99, guide),
            xycoords=ax.get_yaxis_transform(),
            ha="right",
            va="bottom",
            fontsize="small",
            color="0.35",
        )
    for k, (low, high) in enumerate(getattr(result, "pieces", ())):
        artists[f"piece {k}"] = ax.axvspan(
            low, high, color=line.get_color(), alpha=0.12, linewidth=0
        )
    ax.set(xlabel=typed(name), xscale=_scale(values))
    ax.margins(x=0)
    if label:
        legend(ax)
    return artists


def likelihood(result: Any, *, label: str | None = None, ax: Any = None) -> Drawn:
    """The profile likelihood ratio of an `interval` or a `scan` in one parameter."""
    _one_parameter(result)
    if result.ratios is None:
        raise ResponseError("a Neyman interval has p-values, not a likelihood curve. Draw those.")
    ax, threshold = axes(ax), float(chdtri(1, 1 - result.level))
    top = min(result.ratios.max(), 4 * threshold + 9)
    top = max(top, ax.get_ylim()[1] if ax.lines else 0)
    artists = _curve(result, result.ratios, threshold, label, ax)
    ax.set(ylabel=r"$-2\,\Delta \log L$", ylim=(0, top))
    return Drawn(ax, artists)


def p_values(result: Any, *, label: str | None = None, ax: Any = None) -> Drawn:
    """The p-values of an `interval` or a `scan` in one parameter, with their errors."""
    _, values = _one_parameter(result)
    ax, heights = axes(ax), result.p_values
    artists = _curve(result, heights, 1 - result.level, label, ax)
    if result.kind == "scan" and result.errors is not None:
        colour = artists["curve"].get_color()
        artists["errors"] = ax.fill_between(
            values,
            heights - result.errors,
            heights + result.errors,
            color=colour,
            alpha=0.3,
            linewidth=0,
        )
    ax.set(ylabel="p-value", ylim=(0, 1.05))
    return Drawn(ax, artists)


def region(scan: Any, levels: Sequence[float] | None = None, *, ax: Any = None) -> Drawn:
    """The confidence regions of a `scan` in two parameters, at its own level by default."""
    expect(scan, "scan")
    if len(scan.parameters) != 2 or min(map(len, scan.axes)) < 2:
        raise ResponseError("a region needs a scan over two parameters.")
    ax, (x, y), artists = axes(ax), scan.axes, {}
    levels = sorted(levels or [scan.level], reverse=True)
    # The ratio is smoother than the p-value, so its contours are better between grid points.
    heights = np.minimum(
        scan.ratios if scan.method == "profile" else chdtri(2, np.maximum(scan.p_values, 1e-6)), 1e4
    )
    shades = pyplot().get_cmap("Blues")(np.linspace(0.3, 0.65, len(levels)))
    for level, shade in zip(levels, shades, strict=True):
        artists[percent(level)] = ax.contourf(
            x, y, heights.T, [-1, chdtri(2, 1 - level)], colors=[shade]
        )
        ax.fill([], [], color=shade, label=f"{percent(level)} region")
    (artists["best fit"],) = ax.plot(
        *scan.best_fit, "*", color="C3", markersize=10, clip_on=False, label="best fit", zorder=5
    )
    ax.set(
        xlabel=typed(scan.parameters[0]),
        ylabel=typed(scan.parameters[1]),
        xscale=_scale(x),
        yscale=_scale(y),
    )
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    legend(ax)
    return Drawn(ax, artists)


def statistic(result: Any, *, ax: Any = None) -> Drawn:
    """The test statistic of the pseudo-experiments of a `pvalue`, `cls` or `significance`."""
    expect(result, "pvalue", "cls", "significance")
    if result.experiments is None:
        raise ResponseError("the result has no pseudo-experiments. Compute it with some.")
    names = {"cls": ("signal and background", "background"), "significance": ("background",)}.get(
        result.kind, ("pseudo-experiments",)
    )
    ensembles, ax = result.experiments.ensembles[: len(names)], axes(ax)
    samples = [saved_part(one.statistics, "test statistics") for one in ensembles]
    observed = ensembles[0].observed
    finite = np.concatenate([*samples, [observed]])
    edges = np.histogram_bin_edges(finite[np.isfinite(finite)], 40)
    artists = {
        name: ax.stairs(np.histogram(own, edges)[0], edges, linewidth=1.4, label=name)
        for name, own in zip(names, samples, strict=True)
    }
    symbol, value = ("CLs", result.observed) if result.kind == "cls" else ("p", result.p_value)
    label = f"data: {symbol} {'<' if result.is_upper_bound else '='} {value:.3g}"
    artists["observed"] = ax.axvline(observed, ymax=0.75, color="black", label=label)
    ratio = getattr(result, "test", "ratio") == "ratio"
    ax.set(
        xlabel=r"$-2 \log \lambda$" if ratio else r"$-2 \log L$",
        ylabel="pseudo-experiments",
        yscale="log",
    )
    ax.set_ylim(bottom=0.7)
    legend(ax, 0.25, loc="upper right")
    return Drawn(ax, artists)


def band(limit: Any, *, ax: Any = None) -> Drawn:
    """The observed and expected CLs of a `limit`."""
    expect(limit, "limit")
    values, curves, ax = saved_part(limit.values, "scan"), limit.cls.T, axes(ax)
    artists = {
        "2 sigma": ax.fill_between(
            values,
            curves[1],
            curves[5],
            color="#ffdf7f",
            linewidth=0,
            label="expected, \N{PLUS-MINUS SIGN}2 sd",
        ),
        "1 sigma": ax.fill_between(
            values,
            curves[2],
            curves[4],
            color="#85d1a0",
            linewidth=0,
            label="expected, \N{PLUS-MINUS SIGN}1 sd",
        ),
        "expected": ax.plot(values, curves[3], "--", color="black", label="expected")[0],
        "observed": ax.plot(values, curves[0], color="black", label="observed")[0],
        "level": ax.axhline(
            1 - limit.level, color="C3", linewidth=1, label=f"{percent(limit.level)} confidence"
        ),
    }
    limits = np.append(limit.expected, limit.observed)
    end = values[-1] if np.isnan(limits).any() else min(values[-1], 1.3 * limits.max())
    ax.set(xlabel=typed(limit.parameter), ylabel=r"$\mathrm{CL}_s$", xlim=(0, end), ylim=(0, 1.05))
    legend(ax, loc="upper right")
    return Drawn(ax, artists)
