"""The lowest capacity between two renewals, which is what a load that is held there meets."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.methods.passage.capacity import Capacity
from jaxrel.model.problem import Problem, model_of
from jaxrel.numerics.compiling import numpy_jit
from jaxrel.numerics.trees import Array, Flag, Named, magnitude

# Over the whole time: the instants for each strength, and those for the one that is probed.
_FOR_EACH, _FOR_THE_PROBE = 1024, 8192
_MOST_PARTS, _TRIED = 16, 64
# The share of a capacity by which the rule may miss its lowest.
_ALLOWED = 2e-3


def _instants(edges: Array, parts: int) -> Array:
    return edges[:-1, None] + jnp.diff(edges)[:, None] * np.linspace(0, 1, parts + 1)


def _at(capacity: Capacity, values: Named, instants: Array) -> Array:
    return capacity.over(values, instants.ravel()).reshape(-1, *instants.shape)


def lowest_between(capacity: Capacity, values: Named, edges: Array, count: int) -> Array:
    """(cases, stretches) for some of the `count` stretches that make up the whole time."""
    if not capacity.varies:
        return capacity.over(values, edges[:-1])
    fine = _instants(edges, max(_FOR_THE_PROBE // count, 2))
    seen = capacity.probed(fine.ravel())
    weakest = jnp.take_along_axis(fine, seen.reshape(fine.shape).argmin(1, keepdims=True), 1)
    even = _instants(edges, min(max(_FOR_EACH // count, 1), _MOST_PARTS))
    return _at(capacity, values, jnp.hstack([even, weakest])).min(-1)


@numpy_jit
def _by_rule_and_finely(problem: Problem, edges: Array) -> tuple[Array, Array]:
    capacity, count = Capacity(model_of(problem, allow_certain=True)), len(edges) - 1
    u = 2 * np.random.default_rng(0).standard_normal((_TRIED, capacity.dimension))
    values = jax.vmap(capacity.values)(u, np.arange(_TRIED) % capacity.combinations)
    finely = _at(capacity, values, _instants(edges, max(_FOR_THE_PROBE // count, 3) | 1))
    return lowest_between(capacity, values, edges, count), finely.min(-1)


def misses_a_low(problem: Problem, edges: np.ndarray) -> Flag:
    """Whether a finer look at some strengths finds a capacity that `lowest_between` does not."""
    by_rule, finely = _by_rule_and_finely(problem.prior, edges[: _FOR_THE_PROBE + 1])
    return (by_rule - finely > _ALLOWED * magnitude(by_rule)).any()
