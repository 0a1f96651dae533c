"""Problem files as people write them give the problem of a clean file, or say what is wrong."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel import cli
from jaxrel.files import limits
from jaxrel.files.variables import DISTRIBUTIONS

CLEAN = """\
title = "Rod"
limit_state = "k * R - S"

[variables]
R = { dist = "lognormal", mean = 50, cov = 0.1 }
S = { dist = "normal", mean = -20, std = 0.5 }
k = 1.5
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "rod.toml"

    def loaded(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return rel.load(path)

    return loaded


def meaning(problem):
    """The variables without their names, and g at one point."""
    values = dict(zip(problem.variables, [7.0, 2.0, 3.0], strict=True))
    return [repr(v) for v in problem.variables.values()], float(problem._limit_state(values))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r"),
        ('"lognormal"', '"LogNormal"'),
        ('"lognormal"', '"log-normal"'),
        ('dist = "normal"', 'Distribution = " Gaussian"'),
        ("std", "sd"),
        ("std", "StDev"),
        ("[variables]", "[Variables]"),
        ("50", '"50"'),
        ("50", "５０"),
        ("1.5", '" 1.5 "'),
        ("0.1", '"10%"'),
        ("0.1", "10 %"),
        ("0.5", ".5"),
        ("-", "−"),
        ("-20", '"−20"'),
        ("*", "×"),
        (" ", "\xa0"),
        (" = ", "　＝　"),
        ('"normal"', "“normal”"),
        ('"Rod"', '"""It\'s # [a]\n"rod" """ # σ = "'),
        *((" R ", f" {name} ") for name in ("E", "I", "lambda", "gamma", "σ_y", "強度")),
    ],
)
def test_another_spelling_means_the_same(load, old, new):
    text = CLEAN.replace("\nR", "\n R").replace(old, new)
    assert meaning(load(text)) == (meaning(load(CLEAN))[0], 19)


@pytest.mark.parametrize(
    ("title", "name", "encoding"),
    [("はりの曲げ", "強度", "cp932"), ("Rod", "σ", "cp932"), ("Träger, N/mm²", "µ", "cp1252")],
)
def test_a_legacy_encoding_is_guessed_with_a_notice(load, capsys, title, name, encoding):
    problem = load(CLEAN.replace("Rod", title).replace("R ", f"{name} "), encoding)
    assert (problem.title, next(iter(problem.variables))) == (title, name)
    assert f"read as {encoding}. If that is wrong, use --encoding" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("50", "1,5", "line 5: the comma in '1,5' is ambiguous"),
        ("1.5", "1,5", "line 7: the comma"),
        ("50", '"1,500"', "variable 'R': mean = '1,500': this is ambiguous"),
        ("0.5", '"10%"', "variable 'S': std = '10%'.*give cov"),
        ("std = 0.5", "std = 0.5, sd = 1", "'std' and 'sd' are the same key"),
        ("mean = 50", "mu = 50", "unknown key 'mu'"),
        ("50", "50 MPa", "line 5.*takes no unit"),
        ('"normal"', "normal", "line 6.*need quotes"),
        ("k * R", "1,5 * R", "comma at character 2 is ambiguous"),
        ("k * R", "min(1,5 * R, k)", "comma at character 6 is ambiguous"),
        ("k = 1.5", "k = 1.5\nk = 2", "line 8.*given twice"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(load, old, new, message):
    with pytest.raises(rel.ProblemError, match=rf"rod\.toml: .*{message}"):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Rod", lambda: "x" * limits.FILE_BYTES, "limit of 8 MB"),
        ("1.5", lambda: "[" * 10**5, "line 7 nests over"),
        ("k =", lambda: "k." * 10**5 + "k =", "line 7 nests over"),
        ("0.5", lambda: "0.5, size = 1e12", "over 10,000 random components"),
        ("k = 1.5", lambda: "".join(f"k{i} = 1\n" for i in range(10_001)), "limit is 10,000"),
        ("- S", lambda: "- S" * 10**5, "limit of 200,000"),
    ],
)
def test_past_a_limit_it_refuses_in_little_memory(load, old, new, message):
    text = CLEAN.replace(old, new())
    tracemalloc.start()
    try:
        with pytest.raises(rel.ProblemError, match=message):
            load(text)
        assert tracemalloc.get_traced_memory()[1] < 4 * limits.FILE_BYTES
    finally:
        tracemalloc.stop()


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text("\"'#=,.[]{}%\n −σ“19e", max_size=3))
def test_any_slip_gives_a_problem_or_a_problem_error(load, start, length, typed):
    try:
        problem = load(CLEAN[:start] + typed + CLEAN[start + length :])
    except rel.ProblemError as error:
        assert "rod.toml: " in str(error)
    else:
        assert not any(np.isnan(value).any() for value in problem.parameters.values())


def test_init_writes_a_file_that_runs_and_overwrites_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["init"]) == cli.main(["run", "problem.toml", "--method", "mc"]) == 0
    (tmp_path / "problem.toml").write_text("mine")
    assert cli.main(["init"]) == 2
    assert "exists" in capsys.readouterr().err
    assert (tmp_path / "problem.toml").read_text() == "mine"


def test_the_starter_file_names_every_distribution(tmp_path):
    assert cli.main(["init", str(tmp_path / "problem.toml")]) == 0
    listed = (tmp_path / "problem.toml").read_text().split("# dist:")[1].split("Optional")[0]
    assert set(listed.split()) - {"#"} == set(DISTRIBUTIONS)
