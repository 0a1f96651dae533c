"""The probability that a load has exceeded a random, changing strength by each of some times."""

import dataclasses
import functools
import types
from typing import Any

import jax
import numpy as np

from jaxrel.checks import options
from jaxrel.errors import ProblemError
from jaxrel.methods.passage import combination, observed
from jaxrel.methods.passage.rate_methods import analyse
from jaxrel.methods.passage.result import FirstPassageResult
from jaxrel.methods.passage.simulation import simulate
from jaxrel.model.distributions.base import Distribution
from jaxrel.model.inputs import read_variables
from jaxrel.model.limit_state import LimitState, trace
from jaxrel.model.load_combination import LoadCombination
from jaxrel.model.loads import Load, read_times
from jaxrel.model.over_time import TIME, ProblemOverTime
from jaxrel.model.problem import Problem, model_of
from jaxrel.numerics import streams
from jaxrel.numerics.tracing import require_float64, under_transformation
from jaxrel.numerics.trees import Array
from jaxrel.results.result import deliver

METHODS = ("updated", "averaged", "maximum", "simulation")


def _itself(strength: Array) -> Array:
    return strength


@functools.cache
def _identity() -> LimitState:
    return trace(_itself, {"strength": ()}, {"strength": None})


def _as_problem(strength: Any) -> Problem:
    if isinstance(strength, Problem):
        time = strength.variables.get(TIME, 0.0)
        if isinstance(time, Distribution) or np.ndim(time):
            raise ProblemError(
                'the name "t" stands for the time here, so it must be one constant, as in "t": 0.0.'
                " Give the variable another name."
            )
        if TIME in strength._limit_state.program.defaults:
            raise ProblemError(
                "the capacity's argument t keeps its default, so time would stand still. Add "
                '"t": 0.0 to the variables.'
            )
        for name, value in strength.variables.items() if TIME not in strength.variables else ():
            if name.lower() == "time" and not isinstance(value, Distribution):
                raise ProblemError(
                    f'the time must be named "t", or it stands still. Rename {name!r} to "t", or '
                    "to something else if it is a fixed number."
                )
        return strength
    if callable(strength) and not isinstance(strength, type):
        raise ProblemError(
            "a capacity function needs its variables: rel.Problem(lambda S, t: S * (1 - 0.004 * "
            't), {"S": rel.LogNormal(mean=10, std=1.5), "t": 0.0}).'
        )
    if isinstance(strength, Distribution):
        strength._require_unconditional("it needs a rel.Problem that holds them.")
    variables = read_variables({"strength": strength})
    (only,) = variables.values()
    if only._shape if isinstance(only, Distribution) else only.shape:
        raise ProblemError(
            "the strength must be one variable, not a vector. Combine its components in a "
            "rel.Problem, or use jax.vmap for many cases."
        )
    return Problem.tree_unflatten("", (variables, None, _identity()))


def over_time(strength: Any, load: Any, times: Any) -> ProblemOverTime:
    """The checked inputs as one problem. A load or times that are given replace a file's."""
    if isinstance(strength, ProblemOverTime):
        load = strength.load if load is None else load
        times = strength.times if times is None else times
        strength = strength._strength
    if not isinstance(load, Load):
        raise ProblemError(
            "first_passage(strength, load, times) needs a load: rel.Pulses(intensity, times=), "
            "rel.PoissonPulses(intensity, rate=) or rel.GaussianProcess(std=, crossing_rate=), not "
            f"{type(load).__name__}. sweep, solve and sensitivity take load= and times=, and a "
            "problem file gives `capacity`, `load` and `times`."
        )
    return ProblemOverTime(_as_problem(strength), load, read_times(times))


def first_passage(
    strength: Any,
    load: Load | None = None,
    times: Any = None,
    method: str = "updated",
    *,
    key: Any = 0,
    samples: float | None = None,
    target_cov: float | None = None,
) -> FirstPassageResult:
    """Compute the probability of failure over time, under a load that comes again and again.

    The methods "updated", "averaged" and "maximum" are those of Komatsu and Nakayama, and of Fujino
    and Sato's discussion (Proceedings of JSCE, 1983). Without observations they work under
    `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        strength: A distribution, a number, or a `Problem` whose function gives the capacity and may
            take the time as a constant named `t`. One from a file brings its load and times.
        load: `Pulses`, `PoissonPulses`, a `LoadCombination` or a `GaussianProcess`.
        times: One time, or several in increasing order. The structure's life starts at 0.
        method: "updated" keeps each structure's strength through its life. "averaged" draws it
            afresh at each load, and "maximum" sets the largest load against the lowest capacity;
            both overstate pf. "simulation" draws load histories.
        key: An integer or a JAX key, for simulation and for more than three variables.
        samples: How many histories to simulate, or about how many strengths to sample. With
            `target_cov` it is the cap. Either option turns quadrature into sampling.
        target_cov: Stop once the estimate's standard error over pf is this small.

    Returns:
        A `FirstPassageResult` with `pf`, `beta` and `hazard` at each time. It is an
        `IntegratedPassage` by quadrature, a `SampledPassage` by sampling, and an `ObservedPassage`
        with observations.

    Raises:
        ProblemError: If an argument is wrong, or the method does not suit the load or the
            observations.
        AnalysisError: If the method finds no trustworthy number, as when the capacity is NaN, or
            for "simulation" under `jax.grad`.

    Example:
        >>> strength = rel.Normal(mean=10, std=1)
        >>> storms = rel.PoissonPulses(rel.Gumbel(mean=4, std=0.8), rate=2.0)
        >>> print(np.round(rel.first_passage(strength, storms, times=[1, 10, 50]).beta, 2))
        [3.46 2.79 2.24]
    """
    require_float64()
    whole = over_time(strength, load, times)
    problem, load, times = whole._strength, whole.load, whole.times
    method, source = options.choice("method", method, METHODS), streams.stream(key, "passage")
    count = None if samples is None else options.count("samples", samples)
    target = None if target_cov is None else options.between("target_cov", target_cov, 0, 1)
    result: FirstPassageResult
    if isinstance(load, LoadCombination):
        combination.check(problem, load, method)
    if problem._observations:
        if under_transformation() or method not in ("updated", "maximum"):
            raise ProblemError(
                'with observations, first_passage takes the method "updated" or "maximum", outside '
                "jit, vmap and grad. For the prior, use problem.prior."
            )
        result = observed.analyse(problem, load, times.ravel(), method, source, count, target)
        valid: Any = True
    elif method == "simulation":
        result, valid = simulate(problem, load, times.ravel(), source, count, target)
    else:
        result, valid = analyse(problem, load, times.ravel(), method, source, count, target)
    if isinstance(load, LoadCombination):
        result = combination.completed(result, problem, load, source)
    curves = {name: getattr(result, name) for name in (*result._ANSWERS, "times")}
    result = dataclasses.replace(result, **jax.tree.map(lambda x: x.reshape(times.shape), curves))
    program = problem._limit_state.program
    has_function = program.source is None or program.source[0] is not _itself
    if has_function and TIME not in program.used:
        bits = result._warning_bits | result._bits(ignores_time=True)
        result = dataclasses.replace(result, _warning_bits=bits)
    notices = (*model_of(problem, allow_certain=True, observed=True).notices, *load._notices())
    known = types.SimpleNamespace(valid=valid, limit_state=problem._limit_state, notices=notices)
    result = deliver(result, known)
    return dataclasses.replace(result, _inputs=(problem, load))
