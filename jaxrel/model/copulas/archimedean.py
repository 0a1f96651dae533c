"""Clayton's, Gumbel's and Frank's copulas, each of two variables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxrel.checks import options
from jaxrel.errors import ProblemError, located
from jaxrel.model.copulas import by_quadrature
from jaxrel.model.copulas.base import Copula, Marginals, is_table
from jaxrel.model.joint.archimedean import ClaytonLink, FrankLink, GumbelLink, PairLink
from jaxrel.model.joint.links import Link
from jaxrel.model.nataf import Solved
from jaxrel.model.parameters import Rule
from jaxrel.numerics import ratios
from jaxrel.numerics.roots import increasing_root
from jaxrel.numerics.trees import Array

# Kendall's coefficient at most.
_STRONGEST = 0.99
# By rotation, what the first and the second variable's score is multiplied by.
_SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
_FULL = "For full dependence, use one variable for both."


class _Archimedean(Copula):
    _OWN = "theta"
    _LINK: ClassVar[type[PairLink]]
    # θ at the two ends of `_KENDALL`, the coefficient before any rotation.
    _THETA: ClassVar[tuple[float, float]]
    _KENDALL: ClassVar[tuple[float, float]] = (0.0, _STRONGEST)

    def __init__(
        self,
        *variables: str | Sequence[str],
        kendall: Any = None,
        spearman: Any = None,
        pearson: Any = None,
        theta: Any = None,
        rotation: int = 0,
    ) -> None:
        given = {"kendall": kendall, "spearman": spearman, "pearson": pearson, "theta": theta}
        with located(type(self).__name__):
            self._check_rotation(rotation)
            self._check_numbers(given)
            self._read(variables, given, rotation=options.count("rotation", rotation, 0))

    def _check_rotation(self, rotation: Any) -> None:
        if np.ndim(rotation) or rotation not in _SIGNS:
            raise ProblemError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}.")

    def _check_numbers(self, given: Mapping[str, Any]) -> None:
        for name in (name for name, value in given.items() if is_table(value)):
            raise ProblemError(f"{name} must be one number, since it joins two variables.")

    def _check_count(self, count: int) -> None:
        if count != 2:
            raise ProblemError(
                f"it joins two variables, not {count}. For more, use StudentCopula or "
                "GaussianCopula, or make them conditional on a common variable."
            )

    @property
    def _sign(self) -> int:
        return int(np.prod(_SIGNS[self._settings["rotation"]]))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        kind, value = self._measure, self._given[self._measure]
        if kind == "theta":
            low, high = self._THETA
            span = f"theta must lie from {low:g} to {high:g}, not at {{theta}}."
            yield Rule(value >= low, f"{span} {_FULL if low < 0 else _TURN}")
            yield Rule(value <= high, f"{span} {_FULL}")
            return
        if self._KENDALL[0] == 0:
            turned = f"With rotation={self._settings['rotation']} the dependence is negative"
            wrong = f"{kind} cannot be {{{kind}}}."
            mend = _TURN if self._sign > 0 else f"{turned}, so give the coefficient a minus sign."
            yield Rule(self._sign * value >= 0, f"{wrong} {mend}")
        if kind == "kendall":
            low, high = sorted(self._sign * end + 0.0 for end in self._KENDALL)
            span = f"kendall must lie from {low:g} to {high:g}, not at {{kendall}}."
            yield Rule((low <= value) & (value <= high), f"{span} {_FULL}")

    def _near(self, kendall: Array) -> Array:
        """A θ for about this coefficient."""
        return self._theta(kendall)

    def _theta(self, kendall: Array) -> Array:
        raise NotImplementedError

    def _link(self, order: Sequence[int], marginals: Marginals) -> tuple[Link, Solved]:
        first, second = (_SIGNS[self._settings["rotation"]][i] for i in order)
        kind, value, ones = self._measure, self._given[self._measure], jnp.ones((2, 2))
        finite: Array
        reach: tuple[Array, Array]
        is_good: Array
        finite, reach, is_good = ones[0] > 0, (-ones, ones), ones > 0
        if kind in ("theta", "kendall"):
            theta = value if kind == "theta" else self._theta(self._sign * value)
        else:
            (one, other), finite = by_quadrature.standardised(kind, marginals)
            low, high = sorted(self._sign * end for end in self._KENDALL)
            root = by_quadrature.solve(
                lambda x: self._LINK(self._near(self._sign * x), (first, second)),
                (one, other),
                value,
                (low, high),
            )
            theta, reach = self._near(self._sign * root.value), (root.low * ones, root.high * ones)
            is_good = root.is_good | np.eye(2, dtype=bool)
        return self._LINK(theta, (first, second)), Solved(ones, ones, finite, reach, is_good)


_TURN = "For negative dependence, add rotation=90 or rotation=270."


class ClaytonCopula(_Archimedean):
    """Dependence in which two variables are low together, like two strengths from a poor batch.

    Give exactly one of `kendall`, `spearman`, `pearson` and `theta`, and pass the copula to
    `Problem` in `copulas`.

    Args:
        *variables: The names of two variables or components, such as `"R"` and `"x[2]"`.
        kendall: Kendall's rank correlation τ.
        spearman: Spearman's rank correlation.
        pearson: Pearson's correlation of the variables themselves.
        theta: The family's own parameter, from 0 (independent) to 198.
        rotation: 0, 90, 180 or 270 degrees. 180 swaps the high and the low end. 90 reverses the
            first variable and 270 the second; a correlation must then be negative, while `theta`
            stays as it was.

    Raises:
        ProblemError: If there is not exactly one coefficient, or a value is out of range. The names
            are checked when the `Problem` is built.
    """

    _LINK, _THETA = ClaytonLink, (0.0, 198.0)

    def _theta(self, kendall: Array) -> Array:
        return 2 * kendall / (1 - kendall)


class GumbelCopula(_Archimedean):
    """Dependence in which two variables are high together, like wind and waves in one storm.

    Give exactly one of `kendall`, `spearman`, `pearson` and `theta`, and pass the copula to
    `Problem` in `copulas`.

    Args:
        *variables: The names of two variables or components, such as `"R"` and `"x[2]"`.
        kendall: Kendall's rank correlation τ.
        spearman: Spearman's rank correlation.
        pearson: Pearson's correlation of the variables themselves.
        theta: The family's own parameter, from 1 (independent) to 100.
        rotation: 0, 90, 180 or 270 degrees. 180 swaps the high and the low end. 90 reverses the
            first variable and 270 the second; a correlation must then be negative, while `theta`
            stays as it was.

    Raises:
        ProblemError: If there is not exactly one coefficient, or a value is out of range. The names
            are checked when the `Problem` is built.

    Example:
        >>> loads = {"wind": rel.Gumbel(mean=10, std=2), "wave": rel.LogNormal(mean=10, std=3)}
        >>> storm = rel.GumbelCopula("wind", "wave", kendall=0.5)
        >>> problem = rel.Problem(lambda wind, wave: 42 - wind - wave, loads, copulas=[storm])
        >>> print(f"{rel.form(problem).beta:.2f}")
        3.01
    """

    _LINK, _THETA = GumbelLink, (1.0, 100.0)

    def _theta(self, kendall: Array) -> Array:
        return 1 / (1 - kendall)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def _kendall_of_frank(theta: Array) -> Array:
    """1 - 4 (1 - D(θ)) / θ for Debye's function D, with its series near 0 and its limit far out."""
    size = jnp.where(theta < 0, -theta, theta)
    middle = jnp.where(size < 0.1, 1.0, size)
    reach = jnp.minimum(middle, 40.0)
    debye = reach / middle * (_WEIGHTS / 2) @ (1 / ratios.expm1_over(reach * (_NODES + 1) / 2))
    series = theta * (1 / 9 - theta**2 * (1 / 900 - theta**2 * (1 / 52920 - theta**2 / 2721600)))
    return jnp.where(size < 0.1, series, jnp.sign(theta) * (1 - 4 * (1 - debye) / middle))


class FrankCopula(_Archimedean):
    """Dependence in which two variables move together in the middle, but hardly at the extremes.

    Give exactly one of `kendall`, `spearman`, `pearson` and `theta`, and pass the copula to
    `Problem` in `copulas`.

    Args:
        *variables: The names of two variables or components, such as `"R"` and `"x[2]"`.
        kendall: Kendall's rank correlation τ.
        spearman: Spearman's rank correlation.
        pearson: Pearson's correlation of the variables themselves.
        theta: The family's own parameter, from -400 to 400. At 0 the variables are independent.
        rotation: It must be 0. For negative dependence, give a negative coefficient.

    Raises:
        ProblemError: If there is not exactly one coefficient, or a value is out of range. The names
            are checked when the `Problem` is built.
    """

    _LINK, _THETA, _KENDALL = FrankLink, (-400.0, 400.0), (-_STRONGEST, _STRONGEST)

    def _check_rotation(self, rotation: Any) -> None:
        super()._check_rotation(rotation)
        if rotation:
            raise ProblemError(
                "it needs no rotation: through 180° it stays the same, and for negative dependence "
                "it takes a negative coefficient."
            )

    def _near(self, kendall: Array) -> Array:
        return 8 * kendall / (1 - kendall**2)

    def _theta(self, kendall: Array) -> Array:
        start = jnp.clip(self._near(kendall), *self._THETA)
        return increasing_root(
            lambda theta: _kendall_of_frank(theta) - kendall, start, *self._THETA
        )
