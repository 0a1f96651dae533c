"""The first four moments of a limit state, by a rule that suits its dimension."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.checks import options
from jaxrel.display import text
from jaxrel.errors import AnalysisError
from jaxrel.methods.moments import black_box_rules, point_estimates, sobol, tensor
from jaxrel.methods.moments.integrand import Integral, Integrand, constant
from jaxrel.methods.sampling_check.verdict import Approximation
from jaxrel.model.distributions.law import Law
from jaxrel.model.evaluation import evaluator_of, with_any_evaluator
from jaxrel.model.moments import Moments
from jaxrel.model.problem import Problem
from jaxrel.model.standard_space import Model
from jaxrel.numerics import streams
from jaxrel.numerics.compiling import numpy_jit, planned_jit
from jaxrel.numerics.drivers import array_module
from jaxrel.numerics.power_sums import NEGLIGIBLE
from jaxrel.numerics.tracing import is_traced, under_transformation
from jaxrel.numerics.trees import Array, Integer, record, static
from jaxrel.results.result import Status, first_status, notices_of, plain, to_host

# The least and the most `points` of each rule.
_POINTS = {
    "tensor": (3, tensor.MAX_POINTS_PER_AXIS),
    "univariate": (3, point_estimates.MAX_POINTS_PER_AXIS),
    "bivariate": (3, point_estimates.MAX_POINTS_PER_AXIS),
    "sobol": (sobol.LEAST_POINTS, sobol.MOST_POINTS),
}


@record
class WithMoments(Approximation):
    """A result that rests on the moments of g, and passes on their warnings.

    Attributes:
        moments: The `Moments` of g.
    """

    _WARNINGS = Approximation._WARNINGS | {
        "undefined": "g is NaN or infinite on a probability of about {r.moments._undefined:.2g}, "
        "so it has no moments. Mend g or truncate a variable, or use rel.monte_carlo with on_nan.",
        "left_out": "g is NaN or infinite at nodes of negligible weight "
        "({r.moments._undefined:.0e}), which were left out.",
        "unsettled": "The moments do not settle ({r.moments._doubts}). They may not exist, as for "
        "1/X with X normal near zero, or g may be noisy; otherwise use more `points` or another "
        "`rule`.",
    }

    moments: Any


@record
class EstimatedMoments(Moments):
    """The result of `moments`. It adds these fields to the four of `Moments`.

    Attributes:
        error: The estimated error of each moment, as `Moments`.
        evaluations: How many times g was evaluated.
        rule: The name of the rule of integration that was used.
    """

    error: Moments
    evaluations: Integer
    _undefined: Array
    _valid: Array
    rule: str = static()
    _low_precision: bool = static()
    _notices: tuple[str, ...] = static(default=())

    def _unsettled(self) -> list[Array]:
        """For each moment, whether its error could move an index of 3 by more than about 0.04."""
        xp, error = array_module(self), self.error
        settled = [
            error.mean <= 0.01 * self.std,
            error.std <= 0.01 * self.std,
            error.skewness <= 0.03 * xp.maximum(1, abs(self.skewness)),
            error.kurtosis <= 0.02 * self.kurtosis,
        ]
        varies = (self.std != 0) | (error.std != 0)
        return [xp.logical_not(holds) & varies for holds in settled]

    @property
    def _doubts(self) -> str:
        pairs = zip(self._with_errors(), self._unsettled(), strict=True)
        return ", ".join(text for text, unsettled in pairs if unsettled)

    def _with_errors(self) -> list[str]:
        return [
            f"{name} = {getattr(self, name):.6g} ± {error:.2g}"
            for name, error in plain(self.error).items()
        ]

    def _verdict(self, order: int = 4) -> WithMoments:
        """The status and warnings of the first `order` moments."""
        xp = array_module(self)
        valid, undefined = xp.asarray(self._valid), xp.asarray(self._undefined)
        failed = valid & (undefined > NEGLIGIBLE)
        usable = valid & ~failed
        bits = WithMoments._bits(
            invalid_parameters=~valid,
            low_precision=self._low_precision,
            undefined=failed,
            left_out=usable & (undefined > 0),
            unsettled=usable & xp.array(self._unsettled()[:order]).any(0),
        )
        code, blank = first_status((~usable, Status.INVALID_VALUES)), np.nan * undefined
        return WithMoments(blank, blank, self.evaluations, code, bits, self, _notices=self._notices)

    @property
    def ok(self) -> Array:
        """Whether there are moments. Unlike `status`, it can be traced."""
        return self._valid & (self._undefined <= NEGLIGIBLE)

    @property
    def status(self) -> Any:
        """The outcome as a word, "ok" or "invalid_values"."""
        return self._verdict().status

    @property
    def warnings(self) -> Any:
        """What to know before using the moments, as a list of sentences."""
        return self._verdict().warnings

    def to_dict(self) -> dict[str, Any]:
        """The public fields as plain Python values."""
        status, ok = self.status, np.asarray(self.ok).tolist()
        return {"status": status, "ok": ok, **plain(self), "warnings": self.warnings}

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.mean, float | jax.Array) or np.ndim(self.mean):
            return super().__repr__()
        heading = f"Moments: {self.status}, {self.rule} rule, {int(self.evaluations):,} evaluations"
        lines = [*self._with_errors(), *(f"warning: {text}" for text in self.warnings)]
        return "\n  ".join([heading, *lines])


def _integrate(
    integrand: Integrand, source: Array, rule: str, points: int | None
) -> EstimatedMoments:
    if is_traced(integrand):
        integrand = integrand.guarded(sampled=rule == "sobol")
    if rule == "tensor":
        found = tensor.tensor(integrand, points)
    elif rule == "sobol":
        found = sobol.sobol(integrand, points, source)
    else:
        found = point_estimates.point_estimates(integrand, points, rule == "bivariate")
    return recorded(found, integrand.model, rule)


def recorded(found: Integral, model: Model, rule: str) -> EstimatedMoments:
    """What a rule has found, blanked if g has no moments."""
    xp = array_module(found)
    valid = xp.asarray(model.valid)
    # Multiplying, unlike selecting, also blanks the derivative.
    blank = xp.where(valid & (found.undefined <= NEGLIGIBLE), 1.0, np.nan)
    mean, std, skewness, kurtosis = found.moments * blank
    moments = EstimatedMoments(
        mean,
        std,
        skewness,
        kurtosis,
        error=Moments(*constant(found.error) * blank),
        evaluations=found.evaluations,
        _undefined=constant(found.undefined),
        _valid=valid,
        rule=rule,
        _low_precision=model.limit_state.program.has_low_precision,
        _notices=notices_of(model),
    )
    if under_transformation() or not np.any(moments._unsettled()):
        return moments
    return dataclasses.replace(moments, _notices=(*moments._notices, *_awkward_variables(model)))


@numpy_jit
def _tail_index(law: Law) -> Array:
    return jnp.min(jnp.asarray(law.tail_index()))


def _awkward_variables(model: Model) -> list[str]:
    """Those that may be why the moments do not settle."""
    laws = {name: model.laws[name] for name in model.used}
    causes = {
        "has tails too heavy for four moments": [n for n, x in laws.items() if _tail_index(x) <= 4],
        "has a point mass or a gap, which rules for smooth laws straddle": [
            name for name, law in laws.items() if law.may_jump and not law.is_discrete
        ],
    }
    return [f"{text.some(names)} {why}. Use estimate." for why, names in causes.items() if names]


_integrate_traced = planned_jit(_integrate, static_argnums=(2, 3))


@with_any_evaluator(remember=True)
def estimate(problem: Problem, rule: str, points: Any, key: Any) -> EstimatedMoments:
    """`moments`, but a failure is returned."""
    integrand, source = Integrand.of(problem), streams.stream(key, "sobol")
    options.choice("rule", rule, ["auto", *_POINTS])
    evaluator = evaluator_of(integrand.model)
    if evaluator.is_costly and points is None:
        rule, points = black_box_rules.choose(integrand, rule, evaluator.allowed)
    if rule == "auto":
        rule = "tensor" if points is not None or tensor.is_affordable(integrand) else "sobol"
    if points is not None:
        points = options.count(f"points of the {rule} rule", points, *_POINTS[rule])
    if evaluator.is_costly:
        integrand = black_box_rules.prepare(integrand, rule, points)
    if under_transformation():
        return _integrate_traced(integrand, source, rule, points)
    with np.errstate(all="ignore"):
        return to_host(_integrate(integrand, source, rule, points))


def moments(
    problem: Problem, *, rule: str = "auto", points: int | None = None, key: Any = 0
) -> EstimatedMoments:
    """Compute the mean, standard deviation, skewness and kurtosis of the limit state g.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        problem: The `Problem`, which holds the limit state g and its variables.
        rule: How to integrate: "tensor" (Gauss–Hermite quadrature), "univariate" or "bivariate"
            (Zhao and Ono's point estimates), or "sobol" (quasi-random points). "auto" takes the
            tensor rule up to eight variables, and Sobol points beyond.
        points: How many points on each axis, or for "sobol" in all. Given alone, it selects the
            tensor rule.
        key: An integer or a JAX key, which scrambles the Sobol points.

    Returns:
        An `EstimatedMoments`, which `moment_method` accepts in place of a problem.

    Raises:
        ProblemError: If an argument is wrong, or the method does not suit the problem.
        AnalysisError: If g is not finite at points that matter.
    """
    found = estimate(problem, rule, points, key)
    if not under_transformation() and not found.ok:
        raise AnalysisError(" ".join([f"Moments: {found.status}.", *found.warnings]), found)
    return found
