"""Curves over time and over a sweep. Several results can share one axes."""

from typing import Any

import jax
import numpy as np

from jaxrel.checks import options
from jaxrel.display.result_tables import by_component
from jaxrel.errors import ProblemError
from jaxrel.methods.passage.result import FirstPassageResult
from jaxrel.plot import canvas
from jaxrel.plot.canvas import Axes
from jaxrel.results.result import Result, SamplingResult, beta_from_pf
from jaxrel.studies.sweep.sweep import _read_columns

# With more points than this, a line alone is clearer.
_MOST_MARKERS = 20
_MOST_CURVES = 10


def _curve(ax: Axes, x: Any, y: Any, band: Any, label: str | None, joined: bool = True) -> Any:
    """A line in the next colour, over its interval if it has one. Gives the colour."""
    seen = np.pad(np.isfinite(y), 1)
    lonely = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    marked = None if len(x) <= _MOST_MARKERS or not joined else lonely
    (line,) = ax.plot(x, y, marker="o", ms=3.5, markevery=marked, ls="-" if joined else "")
    line.set_label(label or "_")
    if marked is not None and not lonely.any():
        line.set_marker("")
    if band is not None and joined and len(x) > 1:
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    elif band is not None:
        ax.vlines(x, *band, color=line.get_color(), linewidth=1)
    return line.get_color()


def _read_label(label: Any) -> str | None:
    if label is not None and not isinstance(label, str):
        raise ProblemError(f"label must be text, not {label!r}.")
    return label


def _over_time(result: Any, field: str, label: str | None, ax: Axes | None) -> Axes:
    canvas.check(ax)
    found, label = canvas.one(result, FirstPassageResult, "rel.first_passage"), _read_label(label)
    ax = canvas.axes(ax)
    times, values = np.ravel(found.times), canvas.positive(np.ravel(getattr(found, field)))
    band = None
    if field == "pf" and isinstance(found, SamplingResult):
        band = [canvas.positive(np.ravel(end)) for end in found.interval]
    colour = _curve(ax, times, values, band, label or found.method)
    if band is not None and (unseen := np.isnan(values) & (times > 0)).any():
        note = "upper bound: no failure seen"
        ax.plot(times[unseen], band[1][unseen], "v", color=colour, mfc="none", ms=4, label=note)
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
    else:
        ax.lines[-1].set_ydata(np.ravel(getattr(found, field)))
        ax.relim()
        ax.autoscale_view()
    ax.set(xlabel="time", ylabel=canvas.PF if field == "pf" else "hazard")
    canvas.grid(ax)
    if label or len(ax.lines) > 1:
        canvas.legend(ax)
    return ax


def pf_over_time(result: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the probability of failure against time, with its 95 % interval if it was sampled.

    Args:
        result: A result of `rel.first_passage`, or a comparison that has one.
        label: The curve's name in the legend. By default it is the method's.
        ax: The Matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        ProblemError: If `result` is of another kind, has many cases or has no answer.
    """
    return _over_time(result, "pf", label, ax)


def hazard_over_time(result: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the hazard, the rate of failure among the survivors, against time.

    Args:
        result: A result of `rel.first_passage`, or a comparison that has one.
        label: The curve's name in the legend. By default it is the method's.
        ax: The Matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        ProblemError: If `result` is of another kind, has many cases or has no answer.
    """
    return _over_time(result, "hazard", label, ax)


def _varying(cases: Any, count: int) -> dict[str, np.ndarray]:
    """The columns whose values differ, or else the first, by component."""
    columns = _read_columns(cases)
    if (length := len(next(iter(columns.values())))) != count:
        raise ProblemError(
            f"there are {length} cases, but the result has {count}. Pass the cases that rel.sweep "
            "was given."
        )
    single = by_component(columns, batch=1)
    return {p: x for p, x in single.items() if (x != x[0]).any()} or dict([*single.items()][:1])


def _groups(x: np.ndarray, others: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The cases of each curve, by rising x. A full grid of values has a curve for each row."""
    order = np.argsort(x, stable=True)
    if others and len(np.unique(x)) < len(x):
        rows, of_case = np.unique(np.stack([*others.values()], 1), axis=0, return_inverse=True)
        if len(rows) <= _MOST_CURVES:
            return {
                ", ".join(
                    f"{canvas.literal(path)} = {value:.8g}"
                    for path, value in zip(others, row, strict=True)
                ): order[of_case.ravel()[order] == i]
                for i, row in enumerate(rows)
            }
    return {"": order}


def _once(ax: Axes, label: str) -> str:
    """The label, or if the legend has it already, one that Matplotlib leaves out."""
    return "_" if label in ax.get_legend_handles_labels()[1] else label


def _mark_at_edge(ax: Axes, x: np.ndarray, edge: int, marker: str, colour: Any, label: str) -> None:
    """Cases that have no finite beta, which a gap alone would hide."""
    if len(x):
        label = _once(ax, label)
        style: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False, "label": label}
        ax.plot(x, np.full(len(x), edge), marker, color=colour, ms=5, **style)


def sweep(
    cases: Any,
    result: Any,
    *,
    target: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the reliability index of a sweep against the first parameter that varies.

    A sampling method gets its 95 % interval.

    Args:
        cases: What `rel.sweep` was given. If the columns form a grid, each value of the others has
            its own curve, up to ten.
        result: What `rel.sweep` returned. Over time, the last time is drawn.
        target: A reliability index to mark with a line.
        label: The curve's name in the legend. By default it is the method's.
        ax: The Matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        ProblemError: If `result` is not that of a sweep over these cases.
    """
    canvas.check(ax)
    if not isinstance(result, Result) or np.ndim(result.ok) != 1:
        raise ProblemError(
            "plot.sweep(cases, result) needs the result of rel.sweep(problem, cases), not "
            f"{'one of a single case' if isinstance(result, Result) else type(result).__name__}."
        )
    goal = None if target is None else options.between("target", target, -40, 40)
    label, found = _read_label(label), jax.device_get(result)
    others = _varying(cases, len(found.ok))
    path = next(iter(others))
    x, ax = others.pop(path), canvas.axes(ax)

    def last(values: Any) -> np.ndarray:
        return np.reshape(values, (len(x), -1))[:, -1]

    def finite(values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values, np.nan)

    beta, band = last(found.beta), None
    if isinstance(found, SamplingResult):
        band = finite(np.array([beta_from_pf(last(end)) for end in found.interval]))
    for name, rows in _groups(x, others).items():
        joined = not others or len(np.unique(x[rows])) == len(rows)
        title = ", ".join(filter(None, [label, name])) or found._TITLE
        ends = None if band is None else band[:, rows]
        colour = _curve(ax, x[rows], finite(beta[rows]), ends, title, joined)
        _mark_at_edge(ax, x[rows][np.isnan(beta[rows])], 0, "x", colour, "no answer")
        _mark_at_edge(ax, x[rows][beta[rows] == np.inf], 1, "^", colour, "no failure seen")
        _mark_at_edge(ax, x[rows][beta[rows] == -np.inf], 0, "v", colour, "only failures seen")
    if goal is not None:
        named = _once(ax, f"target {goal:g}")
        ax.axhline(goal, color=canvas.GREY, linewidth=1, linestyle="--", label=named)
    when = f" at time {np.nanmax(found.times):g}" if isinstance(found, FirstPassageResult) else ""
    ax.set_xlabel(canvas.literal(path), **canvas.font())
    ax.set_ylabel(canvas.BETA + when)
    canvas.ticks(ax)
    canvas.grid(ax)
    canvas.legend(ax)
    return ax
