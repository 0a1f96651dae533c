"""What first passage adds for a `LoadCombination`: its limits, its checks, and Turkstra's cases."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel.errors import ProblemError
from jaxrel.methods.passage.combined_rates import NODES
from jaxrel.methods.passage.lowest_capacity import misses_a_low
from jaxrel.methods.passage.rate_methods import analyse
from jaxrel.methods.passage.result import IntegratedPassage
from jaxrel.model.distributions.wrappers import Maximum
from jaxrel.model.load_combination import RULE, LoadCombination
from jaxrel.model.over_time import TIME
from jaxrel.model.problem import Problem
from jaxrel.numerics import drivers
from jaxrel.numerics.trees import Array, Flag, Named
from jaxrel.results.result import Status, first_status

# For a capacity that changes: the most pulses times nodes for one strength.
_MOST_WORK = 6 * 10**5
# Relative errors of pf: one that is worth a warning, and one that makes the result imprecise.
_NOTABLE, _IMPRECISE = 1e-3, 1e-2


def check(problem: Problem, load: LoadCombination, method: str) -> None:
    if method == "simulation":
        return
    count, varies = len(load._loads), TIME in problem._limit_state.program.used
    if method != "updated":
        raise ProblemError('a LoadCombination takes the method "updated" or "simulation".')
    if load._steps() is None:
        cause = f"the intervals {load._intervals} do not each divide the next longer one"
    elif count not in NODES:
        cause = f"it has more than {max(NODES)} loads"
    elif varies and load._count(load._intervals[-1]) * NODES[count] ** (count - 1) > _MOST_WORK:
        cause = "the capacity changes, and the loads are renewed very often"
    else:
        return
    raise ProblemError(
        f'quadrature cannot take this LoadCombination: {cause}. Use method="simulation".'
    )


def _with_a_leader(load: LoadCombination, leader: int) -> LoadCombination:
    """The leader at its largest, slower loads at one value, and faster at their largest in it."""
    end, shortest = load._settings["end"], load._intervals[-1]
    span = load._count(shortest) * shortest
    intervals = [min(x, span) for x in load._intervals]
    # A last interval that is cut short counts by its share.
    draws = [1.0] * leader + [span / intervals[leader]]
    draws += [intervals[k - 1] / intervals[k] for k in range(leader + 1, len(intervals))]
    largest = {
        name: Maximum(x, n=n) for (name, x), n in zip(load._loads.items(), draws, strict=True)
    }
    return load._with(largest, intervals=(end,) * len(draws))


def _doubted(result: Any, imprecise: Flag, **warnings: Flag) -> Any:
    least = first_status((imprecise, Status.IMPRECISE))
    code = drivers.current().larger(result._status_code, least)
    bits = result._warning_bits | result._bits(**warnings)
    return dataclasses.replace(result, _status_code=code, _warning_bits=bits)


def completed(result: Any, problem: Problem, load: LoadCombination, source: Array) -> Any:
    """With the checks of its rules, and in a direct call with Turkstra's cases."""
    driver = drivers.current()
    is_direct = driver is drivers.HOST
    if is_direct and result._status_code >= Status.INTERRUPTED:
        return result
    problem, load, times, fine = driver.constant((problem, load, result.times, result.pf))
    if TIME in problem._limit_state.program.used:
        missed = misses_a_low(problem, load._stretches()[0])
        result = _doubted(result, missed, low_missed=missed)
    if problem._observations or len(load._loads) not in NODES:
        return result

    def pf(load: LoadCombination, times: Array) -> Array:
        return analyse(problem, load, times, "updated", source, None, None)[0].pf

    if isinstance(result, IntegratedPassage):
        # With every other node left out, the change is a cautious bound on the error.
        coarse = driver.constant(pf(load._with({RULE: np.array([1.0, 0.0])}), times))
        error = abs(coarse - fine) / driver.xp.where(fine > 0, fine, np.inf)
        result = dataclasses.replace(result, error=result.error + error)
        result = _doubted(result, error.max() > _IMPRECISE, rough=error.max() > _NOTABLE)
    if not is_direct:
        return result
    cases = {name: pf(_with_a_leader(load, k), times[-1:])[0] for k, name in enumerate(load._loads)}
    return dataclasses.replace(result, _turkstra=Named(cases))
