"""The exposure of a strength to a sum of loads whose intervals nest.

Given the value of the slowest load, the intervals of the next are independent, and so on inwards.
So survival is an average over each load in turn, of a product over the intervals within it.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.methods.passage.exposure import CERTAIN, Rates, capped, log_exposure
from jaxrel.model.load_combination import ROUNDING, RULE, LoadCombination
from jaxrel.numerics import tails
from jaxrel.numerics.trees import Array

# By the number of loads: the nodes of the trapezoid rule for each but the fastest.
NODES = {1: 1, 2: 401, 3: 101, 4: 45}
# And how far they reach in u.
_REACH = {2: 10.0, 3: 9.0, 4: 8.0}
# The numbers that are held at once.
_AT_ONCE = 2**21


def _nodes(law: Any, loads: int, factors: Array) -> tuple[Array, Array]:
    if law.is_discrete:
        return law.values, law.probabilities
    count = NODES[loads]
    u = np.linspace(-_REACH[loads], _REACH[loads], count)
    x, _, weights = law.nodes(u, np.exp(-u * u / 2) * jnp.asarray(factors)[np.arange(count) % 2])
    return x, weights / weights.sum()


def _averaged(exposures: Array, weights: Array, axis: int) -> Array:
    """The exposure that has the mean chance of failure, with its digits where that is small."""
    failed = jnp.moveaxis(-jnp.expm1(-exposures), axis, -1) @ weights
    return jnp.where(failed < 1, -jnp.log1p(-jnp.where(failed < 1, failed, 0.0)), CERTAIN)


class CombinedRates(Rates):
    """Its pulses are the shortest intervals, and durations are counts of them."""

    def __init__(self, load: LoadCombination) -> None:
        self.load, self._laws = load, [x._law() for x in load._loads.values()]
        self._interval, self._steps = load._intervals[-1], load._steps() or []
        self._count = load._count(self._interval)
        self.pulses = np.arange(self._count) * self._interval
        self.edges = np.append(self.pulses, load._settings["end"])
        self._rules = [_nodes(law, len(self._laws), load._given[RULE]) for law in self._laws[:-1]]
        self._size = math.prod(len(x) for x, _ in self._rules)

    def _fastest(self, strength: Array) -> Array:
        return capped(-self._laws[-1].tails(strength)[0])

    def _first(self, depth: int, strength: Array, count: Any) -> Array:
        """To the loads from this one inwards, over their first so many pulses."""
        step = self._steps[depth]
        if depth == len(self._rules):
            return self._fastest(strength) * count
        values, weights = self._rules[depth]

        def within_one(count: Any) -> Array:
            return _averaged(
                self._first(depth + 1, strength[..., None] - values, count), weights, -1
            )

        if isinstance(count, int):
            return count // step * within_one(step)
        return count // step * within_one(step) + within_one(count % step)

    def after(self, strengths: Array, counts: Array) -> Array:
        """(strengths, counts): the exposure of constant strengths."""

        def of_one(strength: Array) -> Array:
            return lax.map(
                lambda n: self._first(0, strength, n), counts, batch_size=min(len(counts), 16)
            )

        batch = max(_AT_ONCE // (16 * self._size), 1)
        return capped(lax.map(of_one, strengths, batch_size=min(batch, len(strengths))))

    def _so_far(self, depth: int, strengths: Array) -> Array:
        """The exposure up to each pulse on the last axis, which holds whole intervals."""
        if depth == len(self._rules):
            return jnp.cumsum(self._fastest(strengths), -1)
        (values, weights), apart = (
            self._rules[depth],
            (*strengths.shape[:-1], -1, 1, self._steps[depth]),
        )
        within = _averaged(
            self._so_far(depth + 1, strengths.reshape(apart) - values[:, None]), weights, -2
        )
        earlier = jnp.cumsum(within[..., :-1, -1], -1)
        before = jnp.concatenate([jnp.zeros_like(within[..., :1, -1]), earlier], -1)
        return (within + before[..., None]).reshape(strengths.shape)

    def in_turn(self, strengths: Array) -> Array:
        padded = jnp.pad(strengths, ((0, 0), (0, -self._count % self._steps[0])), mode="edge")
        batch = min(max(_AT_ONCE // (self._size * padded.shape[1]), 1), len(padded))
        so_far = lax.map(lambda row: self._so_far(0, row), padded, batch_size=batch)
        return jnp.maximum(jnp.diff(so_far[:, : self._count], prepend=0.0), 0.0)

    def duration(self, times: Array) -> Array:
        return jnp.ceil(times / self._interval - ROUNDING).astype(int).clip(0, self._count)

    def largest(self, z: Array, duration: Array) -> Array:
        """As if the loads shared the blame equally."""
        share, total = z / len(self._laws) ** 0.5, jnp.zeros(())
        for law, step in zip(self._laws, self._steps, strict=True):
            log_log = log_exposure(share) - jnp.log(jnp.maximum(duration / step, 1.0))
            total += law.quantile(*tails.from_log_log(jnp.minimum(log_log, 1.0)))
        return total
