import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

LOADS = {"Q1": rel.Normal(mean=10, std=3), "Q2": rel.Gumbel(mean=6, std=2)}
TWO = rel.LoadCombination(LOADS, intervals={"Q1": 5, "Q2": 1})
STRENGTH = rel.LogNormal(mean=45, std=4.5)
SCALE = 2 * 6**0.5 / np.pi
YEARLY = stats.gumbel_r(6 - np.euler_gamma * SCALE, SCALE)


def survival(capacities):
    """Of one structure with these capacities in its years, by a rule of its own."""
    u, weights = np.polynomial.hermite_e.hermegauss(150)
    years = YEARLY.cdf(np.asarray(capacities)[:, None] - 10 - 3 * u)
    return np.prod(
        [years[k : k + 5].prod(0) @ weights / weights.sum() for k in range(0, len(years), 5)]
    )


@pytest.mark.slow
def test_two_loads_exactly_with_turkstras_cases_beside():
    found = rel.first_passage(STRENGTH, TWO, [0, 12.5, 50])
    assert found.pf[[0, 2]] == pytest.approx([0, 3.964519e-5], rel=2e-6)
    assert found.turkstra == pytest.approx({"Q1": 2.573628e-5, "Q2": 3.871119e-5}, rel=1e-5)
    assert "with Q2 leading" in repr(found)
    assert not found.warnings
    slopes = rel.sensitivity(STRENGTH, "first_passage", load=TWO, times=[50])
    assert slopes.beta["load.Q1.mean"] == pytest.approx(slopes.beta["load.Q2.mean"], rel=1e-6)


@pytest.mark.slow
def test_part_of_an_interval_and_a_capacity_that_falls():
    assert rel.first_passage(28.0, TWO, 12.5).pf == pytest.approx(1 - survival([28] * 13), rel=1e-7)
    falling = rel.Problem(lambda t: 32 - 0.2 * t, {"t": 0})
    wanted = [1 - survival(32 - 0.2 * np.arange(1, years + 1)) for years in (7, 23)]
    np.testing.assert_allclose(rel.first_passage(falling, TWO, [7, 23]).pf, wanted, rtol=1e-7)
    drawn = rel.first_passage(falling, TWO, [7, 23], "simulation", samples=4e5)
    assert np.all(abs(drawn.pf / wanted - 1) < 3.5 * drawn.cov)


@pytest.mark.slow
def test_three_loads_one_of_them_often_absent():
    loads = LOADS | {"snow": rel.Mixture([0, rel.Gamma(mean=4, std=2)], weights=[0.7, 0.3])}
    load = rel.LoadCombination(loads, {"Q1": 100, "snow": 1, "Q2": 0.25})
    exact, drawn = (rel.first_passage(35.0, load, 10, way) for way in ("updated", "simulation"))
    assert exact.pf == pytest.approx(drawn.pf, rel=3.5 * drawn.cov)
    assert exact.ok


def test_intervals_that_do_not_nest_are_simulated():
    coins = dict.fromkeys("ab", rel.Discrete(values=[0, 1], probabilities=[0.5, 0.5]))
    load = rel.LoadCombination(coins, {"a": 3, "b": 2})
    with pytest.raises(rel.ProblemError, match=r"do not each divide.*simulation"):
        rel.first_passage(1.5, load, 6)
    a1, a2, b1, b2, b3 = np.indices([2] * 5).reshape(5, -1)
    wanted = ((a1 & (b1 | b2)) | (a2 & (b2 | b3))).mean()
    assert rel.first_passage(1.5, load, 6, "simulation", samples=1e5).pf == pytest.approx(
        wanted, abs=0.006
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.LoadCombination(LOADS, {"Q1": 5}), "under the same names"),
        (lambda: rel.LoadCombination(LOADS, {"Q1": 5, "Q2": 0}), "Q2: its interval must"),
        (lambda: rel.first_passage(STRENGTH, TWO, 50, "averaged"), '"updated" or "simulation"'),
        (lambda: rel.first_passage(STRENGTH, TWO, 1e7), "the limit is 1,000,000"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(rel.ProblemError, match=message):
        build()


@pytest.mark.slow
def test_a_held_load_meets_the_lowest_capacity_between_two_renewals():
    def capacity(t):
        return 32 - 4 * jnp.sin(np.pi * t) ** 2 - 6 * ((t > 2.495) & (t < 2.51))

    weakened, wanted = rel.Problem(capacity, {"t": 0}), 1 - survival([28, 28, 22, 28, 28])
    assert rel.first_passage(weakened, TWO, 5).pf == pytest.approx(wanted, rel=1e-5)
    drawn = rel.first_passage(weakened, TWO, 5, "simulation", samples=1e5)
    assert drawn.ok
    assert drawn.pf == pytest.approx(wanted, rel=3.5 * drawn.cov)


def test_a_short_spell_at_a_random_time_is_not_missed_in_silence():
    variables = {"T": rel.Uniform(lower=1, upper=4), "t": 0}
    spell = rel.Problem(lambda T, t: 24 - 10 * (abs(t - T) < 0.005), variables)
    drawn = rel.first_passage(spell, TWO, 5, "simulation", samples=1e4)
    assert drawn.status == "imprecise"
    assert "a low between two renewals" in drawn.warnings[0]


@pytest.mark.slow
def test_a_sweep_says_in_which_case_a_short_spell_may_be_missed():
    variables = {"T": rel.Uniform(lower=1, upper=4), "depth": 0, "t": 0}
    spell = rel.Problem(lambda T, depth, t: 24 - depth * (abs(t - T) < 0.005), variables)
    cases = {"depth": np.array([0.0, 10.0])}
    found = rel.sweep(spell, cases, "first_passage", load=TWO, times=5)
    assert found.status == ["ok", "imprecise"]
    assert found.pf[0] == pytest.approx(1 - survival([24] * 5), rel=1e-5)
    assert any("a low between two renewals" in line for line in found.warnings[1])


def test_the_error_under_jit_counts_the_rule_for_the_slow_load():
    uniforms = {"a": rel.Uniform(lower=0, upper=1), "b": rel.Uniform(lower=0, upper=1)}
    load = rel.LoadCombination(uniforms, {"a": 2, "b": 1})
    direct = rel.first_passage(1.9, load, 1)
    traced = jax.jit(lambda strength: rel.first_passage(strength, load, 1))(1.9)
    # The sum of two uniforms has a triangular law.
    assert 1e-6 < abs(traced.pf / 0.005 - 1) < traced.error
    assert traced.error == pytest.approx(direct.error, rel=1e-6)
    assert (traced.status, traced.warnings) == (direct.status, direct.warnings)


def test_turkstras_cases_stay_low_when_the_last_interval_is_cut_short():
    found = rel.first_passage(34.0, TWO, 7)
    assert max(found.turkstra.values()) < found.pf == pytest.approx(1 - survival([34] * 7))
