"""The text, HTML and pandas forms."""

import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.display import text
from jaxrel.studies.by_path import ByPath
from jaxrel.studies.compare import Comparison
from jaxrel.studies.sensitivity.result import Sensitivity
from jaxrel.studies.solve import Solution
from tests.pages import HOSTILE, Page
from tests.support import compilations, resistance_and_load

BETA = 3 / np.sqrt(2)


@pytest.fixture(scope="module")
def problem():
    return resistance_and_load(title=HOSTILE)


@pytest.fixture(scope="module")
def comparison(problem):
    return rel.compare(problem, {"form": {}, "mc": {"samples": 1e5}})


def stacked(results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def test_a_table_aligns_kanji_and_spells_out_controls():
    rows = [["強度", "1"], ["a\nb", "22"], ["\u202e", ""]]
    lines = ["name     x", "------  --", "強度     1", r"a\nb    22", r"\u202e"]
    assert text.table(["name", "x"], rows, "<>").splitlines() == lines


def test_a_problem_shows_its_inputs_without_compiling():
    variables = {
        "<b>R\x1b": rel.Maximum(rel.Truncated(rel.Normal(mean=5, std=1), lower=0), n=3),
        "x": rel.Normal(mean=[1, 2], std=0.5),
        "k": 2.0,
    }
    problem = rel.Problem(lambda x, k: k - x[0], variables, title=HOSTILE)
    with compilations() as compiled:
        page, printed, frame = Page(problem._repr_html_()), repr(problem), problem.to_pandas()
    assert not compiled
    assert page.rows[1:] == [
        [r"<b>R\x1b", "Maximum of Truncated Normal", "mean = 5, std = 1, lower = 0, n = 3"],
        ["x (size 2)", "Normal", "mean = [1, 2], std = 0.5"],
        ["k", "constant", "2"],
    ]
    assert HOSTILE in page.text and HOSTILE in printed
    assert "script" not in page.tags and "\x1b" not in printed
    assert frame.value[["x[1].mean", "x[1].std", "k"]].tolist() == [2, 0.5, 2]


def test_a_comparison_has_the_same_cells_in_both_forms(comparison):
    page = Page(comparison._repr_html_())
    assert HOSTILE in page.text and "script" not in page.tags
    assert page.rows[1][:2] == ["FORM", f"{BETA:.4f}"]
    printed = [line.split() for line in str(comparison).splitlines()]
    assert all(" ".join(row).split() in printed for row in page.rows)


def test_a_result_shows_its_design_point(comparison):
    rows = Page(comparison["form"]._repr_html_()).rows
    assert rows[-2:] == [
        ["R", "3.5", "0.7071", "50.0 %", "resistance"],
        ["S", "3.5", "-0.7071", "50.0 %", "load"],
    ]


def test_pandas_tables_hold_the_numbers(comparison):
    frame, (form,) = comparison.to_pandas(), comparison["form"].to_pandas().to_dict("records")
    assert frame.index.tolist() == ["form", "mc"]
    assert frame.beta["form"] == form["beta"] == pytest.approx(BETA)
    assert frame.pf["mc"] == pytest.approx(stats.norm.cdf(-BETA), rel=4 * frame["cov"]["mc"])
    assert (frame.pf_low["mc"], frame.pf_high["mc"]) == comparison["mc"].interval
    assert frame.beta_error["form"] == pytest.approx(BETA - comparison["mc"].beta)
    assert (form["design_point.R"], form["status"]) == (pytest.approx(3.5), "ok")
    assert Comparison("", {}).to_pandas().empty


def test_sensitivities_and_solutions_have_both_forms(problem, comparison):
    slopes = ByPath({"R.mean": 0.5, "R.std": 0.0, "S.mean": -0.5, "S.std": 0.0})
    form = comparison["form"]
    ranked = Sensitivity(slopes, slopes, None, None, {}, form, problem, "FORM")
    assert ranked.to_pandas().elasticity.tolist() == pytest.approx([2.5 / BETA, -1 / BETA, 0, 0])
    assert Page(ranked._repr_html_()).rows[1][:3] == ["R.mean", "5", "5.0000e-01"]
    solution = Solution(HOSTILE, 5.0, form)
    assert solution.to_pandas().value.tolist() == [5]
    assert f"{HOSTILE} = 5" in Page(solution._repr_html_()).text


def test_a_batch_has_a_row_for_each_case_and_its_warnings(problem):
    means = [3.0] * 29 + [50.0]
    batch = stacked([rel.monte_carlo(problem.replace({"R.mean": m}), samples=100) for m in means])
    frame, page = batch.to_pandas(), Page(batch._repr_html_())
    assert frame.status.tolist() == ["ok"] * 29 + ["imprecise"]
    assert frame.warnings.str.startswith("No failure").tolist() == [False] * 29 + [True]
    assert [row[0] for row in page.rows[10:13]] == ["9", "...", "20"]
    assert "case 29: No failure" in page.text and "case 29: No failure" in repr(batch)
    assert stacked([batch, batch]).to_pandas().status[1, 29] == "imprecise"


def test_what_holds_no_numbers_still_prints(problem, comparison):
    def inside(problem, result):
        assert result._repr_html_() is None and "R" in repr(problem)
        for traced in problem, result:
            with pytest.raises(rel.ProblemError, match="outside jit"):
                traced.to_pandas()
        with pytest.raises(rel.ProblemError, match="outside jit"):
            result.to_dict()
        return problem, result

    shapes = jax.eval_shape(inside, problem, comparison["form"])
    assert "Problem" in repr(shapes) and "FORM(...)" in repr(shapes)


def test_without_pandas_only_to_pandas_says_what_to_install(problem, comparison, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    for shown in problem, comparison, comparison["mc"]:
        assert Page(shown._repr_html_()).rows
        with pytest.raises(ImportError, match="pip install pandas"):
            shown.to_pandas()
