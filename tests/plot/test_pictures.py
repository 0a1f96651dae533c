"""The pictures of R - S, whose g is normal with mean 3 and variance 2, read back from the axes."""

import dataclasses
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import jaxrel as rel
from jaxrel import plot
from jaxrel.plot import density
from jaxrel.studies.compare import Comparison
from jaxrel.studies.sweep import records
from tests.support import ROOT, compilations, resistance_and_load, standard

G = stats.norm(3, np.sqrt(2))
BETA = 3 / np.sqrt(2)


@pytest.fixture
def ax():
    """Drawing at the end brings out bad labels, and Matplotlib's warnings."""
    figure = Figure()
    yield figure.add_subplot()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def problem():
    return resistance_and_load()


@pytest.fixture(scope="module")
def subset(problem):
    return rel.subset_simulation(problem, samples=10_000)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def contour(ax, levels):
    found = next(c for c in ax.collections if not c.filled and np.array_equal(c.levels, levels))
    return [path.vertices.T for path in found.get_paths()]


@pytest.mark.slow
def test_a_plain_import_has_the_pictures_and_loads_no_extra():
    code = "import sys, jaxrel; jaxrel.plot.betas; print({'matplotlib', 'pandas'} & {*sys.modules})"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "set()\n"


@pytest.mark.parametrize("name", plot.__all__)
def test_each_picture_refuses_what_it_cannot_draw(name, monkeypatch):
    given = [None] * (1 + (name in ("sweep", "posterior")))
    with pytest.raises(rel.ProblemError, match="NoneType"):
        getattr(plot, name)(*given)
    # Pairs fill a figure of their own.
    if name != "pairs":
        with pytest.raises(rel.ProblemError, match="ax must be one"):
            getattr(plot, name)(*given, ax=np.zeros(2))
    assert not pyplot.get_fignums()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxrel\[plot\]"):
        getattr(plot, name)(*given)


def test_betas_show_the_reference_and_what_it_contradicts(problem, ax):
    mc, wrong = rel.monte_carlo(problem, samples=1e5), rel.moment_method(rel.Moments(4, 1, 0, 3), 2)
    rows = {"form": rel.form(problem), "2m": wrong, "sorm": records.INVALID, "mc": mc}
    assert plot.betas(Comparison("", rows), ax=ax) is ax
    (band,) = ax.patches
    ends = band.get_x() + np.array([0, band.get_width()])
    assert ends == pytest.approx(stats.norm.isf(mc.interval[::-1]))
    assert line(ax, "do not trust").ravel() == pytest.approx([4, 1])
    assert {"2.121", "invalid values"} <= {text.get_text() for text in ax.texts}


def test_no_failure_is_drawn_as_a_bound(problem, ax):
    safe = problem.replace({"R.mean": 50})
    plot.betas(Comparison("", {"mc": rel.monte_carlo(safe, samples=1000)}), ax=ax)
    assert ax.texts[0].get_text() == f"> {stats.norm.isf(1 - 0.025**0.001):.2f}"
    assert (
        "no failure" in legend(plot.convergence(safe, samples=3, ax=ax.inset_axes((0, 0, 1, 1))))[0]
    )


def test_importance_on_a_new_figure_keeps_names_as_text_and_gathers_the_rest(problem):
    alpha = {"$a^$": -0.8, "x": np.full(36, 0.1)}
    ax = plot.importance(dataclasses.replace(rel.form(problem), alpha=alpha))
    ax.figure.draw_without_rendering()
    pyplot.close(ax.figure)
    widths = [bar.get_width() for bar in sorted(ax.patches, key=lambda bar: bar.get_y())]
    assert widths == pytest.approx([64, *[1] * 13, 23])
    assert [text.get_text() for text in ax.get_yticklabels()][::14] == [r"\$a^\$", "23 others"]


def test_the_histogram_counts_monte_carlos_samples_under_the_density(problem, ax, monkeypatch):
    monkeypatch.setattr(density, "_PILOT", 5000)
    assert plot.histogram(problem, key=2, samples=50_001, ax=ax) is ax
    x, height = line(ax, "4M")
    assert height == pytest.approx(G.pdf(x), rel=1e-5)
    heights, edges, _ = ax.patches[1].get_data()
    failures = np.round(heights * np.diff(edges) * 50_001).sum()
    assert (edges[-1], ax.get_yscale()) == (0, "log")
    assert failures == pytest.approx(
        rel.monte_carlo(problem, key=2, samples=50_001).failures, abs=3
    )
    with compilations() as compiled:
        density.count(problem.replace({"R.mean": 6}), 20_000, 3)
    assert not compiled


def test_convergence_ends_at_the_result_of_one_run(problem, ax):
    assert plot.convergence(problem, key=1, samples=20_000, ax=ax) is ax
    counts, pf = line(ax, "estimate")
    for i in 30, -1:
        assert pf[i] == rel.monte_carlo(problem, key=1, samples=counts[i]).pf
    assert counts[[0, -1]].tolist() == [20, 20_000]


@pytest.mark.slow
def test_the_exceedance_curve_is_the_distribution_of_g(subset, ax):
    assert plot.exceedance(subset, ax=ax) is ax
    z, probability = line(ax, "subset simulation")
    assert probability == pytest.approx(G.cdf(z), rel=4 * subset.cov)
    assert line(ax, "level thresholds").ravel() == pytest.approx([subset.thresholds[0], 0.1])


@pytest.mark.parametrize(("space", "means"), [("physical", (0, 0)), ("normal", (2, 5))])
def test_the_slice_has_the_surface_the_point_and_the_levels(problem, subset, ax, space, means):
    drawn = {"points": rel.form(problem), "subset": subset, "space": space}
    assert plot.limit_state(problem, ("S", "R"), **drawn, ax=ax) is ax
    for level in 0, subset.thresholds[0]:
        ((s, r),) = contour(ax, [level])
        assert (r + means[1]) - (s + means[0]) == pytest.approx(level, abs=1e-6)
    assert line(ax, "design point").ravel() + means == pytest.approx([3.5, 3.5])
    s, r = line(ax, "failed samples")
    assert (r + means[1] <= s + means[0]).all()


def test_a_slice_holds_the_others_at_the_point_and_shows_nan(problem, ax):
    wide = rel.Problem(lambda x: jnp.where(x[1] < -3, jnp.nan, 6 - x.sum()), {"x": standard(3)})
    fields = {"design_point": {"x": np.full(3, 2.0)}, "alpha": {"x": np.array([0.1, 0.7, -0.7])}}
    plot.limit_state(wide, points=dataclasses.replace(rel.form(problem), **fields), ax=ax)
    ((x, y),) = contour(ax, [0])
    assert x + y == pytest.approx(4, abs=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[1]", "x[2]")
    assert "g is NaN" in legend(ax)
    for bad, message in [(("x", "x[1]"), "is a vector"), (("x[0]", "x[0]"), "two different")]:
        with pytest.raises(rel.ProblemError, match=message):
            plot.limit_state(wide, bad)
    with pytest.raises(rel.ProblemError, match="other variables"):
        plot.limit_state(wide, points=rel.form(problem))


def test_a_slice_without_failure_says_so(problem, ax):
    plot.limit_state(problem.replace({"R.mean": 50}), points=[], ax=ax)
    assert "no failure in view" in legend(ax)


def test_a_slice_marks_the_values_of_a_discrete_variable(ax):
    variables = {"n": rel.Discrete(values=[2, 4], probabilities=[0.5, 0.5]), "x": standard()}
    plot.limit_state(rel.Problem(lambda n, x: n - x, variables), points=[], ax=ax)
    assert [segment[0, 0] for segment in ax.collections[-1].get_segments()] == [2, 4]


def test_a_sweep_over_a_grid_has_a_curve_for_each_row_and_marks_gaps(problem, ax):
    cases = {"R.mean": [6, 5, 6, 5, 7], "S.mean": [2, 2, 3, 3, 3]}
    each = [rel.form(problem.replace({p: x[i] for p, x in cases.items()})) for i in range(4)]
    result = records.stack([*each, records.INVALID])
    assert plot.sweep(cases, result, target=2, ax=ax) is ax
    assert line(ax, "S.mean = 2").ravel() == pytest.approx([5, 6, BETA, 4 / np.sqrt(2)])
    assert line(ax, "no answer")[0] == [7]
    plot.sweep(cases, result, target=2, label="again", ax=ax)
    assert ax.get_legend_handles_labels()[1].count("target 2") == 1
    with pytest.raises(rel.ProblemError, match="2 cases, but the result has 5"):
        plot.sweep({"R.mean": [1, 2]}, result)
    with pytest.raises(rel.ProblemError, match=r"rel\.plot\.sweep"):
        plot.importance(result)


def test_pf_and_hazard_over_time(ax):
    """Against a certain strength, pulses that exceed it are a Poisson process."""
    times, rate = np.array([0.0, 1, 5]), 2 * stats.norm.sf(3)
    result = rel.first_passage(3.0, rel.PoissonPulses(standard(), rate=2), times)
    assert plot.pf_over_time(result, label="pf", ax=ax) is ax
    assert plot.hazard_over_time(result, ax=ax) is ax
    assert line(ax, "pf")[1, 1:] == pytest.approx(-np.expm1(-rate * times[1:]))
    assert line(ax, "updated")[1] == pytest.approx(rate)
    assert result.to_pandas().hazard[5.0] == pytest.approx(rate)


def test_learning_ends_at_the_result(problem, ax):
    result = rel.active_learning(problem)
    counts, betas = line(plot.learning(result, ax=ax), "estimate")
    assert (counts[-1], betas[-1]) == (result.evaluations, result.beta)


def test_learnt_points_lie_on_their_sides_of_the_surface(problem, ax):
    result = rel.active_learning(problem)
    plot.learnt_points(result, ax=ax)
    (safe, failed), ((R, S),) = (line(ax, name) for name in ("safe", "failed")), contour(ax, [0])
    np.testing.assert_allclose(3 + R - S, 0, atol=1e-3)
    assert (3 + safe[0] - safe[1] > 0).all() and (3 + failed[0] - failed[1] <= 0).all()
    assert safe.shape[1] + failed.shape[1] == result.evaluations


def test_learnt_points_of_one_variable_show_g(ax):
    result = rel.active_learning(rel.Problem(lambda x: 2 - x, {"x": standard()}))
    x, g = line(plot.learnt_points(result, ax=ax), "failed")
    np.testing.assert_allclose(g, 2 - x, atol=1e-9)
