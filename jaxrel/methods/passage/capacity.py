"""The strength as a function of time, of standard normals and of listed discrete values."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.methods.passage import switches
from jaxrel.methods.passage.margins import Switch, shifts_of_roots
from jaxrel.model.drop_unused import marginal
from jaxrel.model.over_time import TIME
from jaxrel.model.standard_space import Model
from jaxrel.numerics.trees import Array, Named, magnitude

# Stands for an infinite capacity; its square is still a number.
_HUGE = 1e100
# Time starts here and not at 0, where the derivative of a term such as √(D t) is NaN.
_FIRST_INSTANT = 1e-100
# The combinations of discrete values that are summed, by the number of other components.
_MOST_COMBINATIONS = {0: 2**18, 1: 2**10}
_MOST_COMBINATIONS_OTHERWISE = 2**6


def is_undefined(capacity: Array) -> Array:
    return capacity < -1.5 * _HUGE


class Capacity:
    """Only the variables that the capacity uses count.

    Independent discrete ones are listed as `combinations` while these are few. The others make up
    a standard normal vector u of length `dimension`. A batch of values has its cases first.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._shapes = model, dict(zip(model.laws, model.shapes, strict=True))
        self.varies = TIME in model.limit_state.program.used
        model = marginal(model)
        listed = [n for n in model.used if model.laws[n].is_discrete and n not in model.tied]
        others = len(model.rows([name for name in model.used if name not in listed]))
        counts = {n: model.laws[n].values.size ** math.prod(self._shapes[n]) for n in listed}
        while math.prod(counts.values()) > _MOST_COMBINATIONS.get(
            others, _MOST_COMBINATIONS_OTHERWISE
        ):
            largest = max(counts, key=lambda name: counts[name])
            others += math.prod(self._shapes[largest])
            del counts[largest]
        self._listed, self.combinations = list(counts), math.prod(counts.values())
        self._normal = model.part([name for name in model.used if name not in counts])
        self.dimension = self._normal.dimension
        self.has_unlisted_discrete = any(law.may_jump for law in self._normal.laws.values())
        self.has_while_loop = model.limit_state.program.has_while_loop
        self.may_hide_jumps = switches.may_hide_jumps(model.limit_state.program.jaxpr)

    def frozen(self) -> "Capacity":
        """The same capacity, with no derivative in its parameters."""
        return Capacity(jax.lax.stop_gradient(self._model))

    def _choices(self, combination: Array) -> dict[str, Array]:
        choices = {}
        for name in self._listed:
            size, shape = self._model.laws[name].values.size, self._shapes[name]
            strides = size ** np.arange(math.prod(shape)).reshape(shape)
            choices[name] = combination // strides % size
            combination = combination // size ** math.prod(shape)
        return choices

    def probability(self, combination: Array) -> Array:
        chosen = self._choices(combination).items()
        laws = self._model.laws
        return math.prod((laws[n].probabilities[i].prod() for n, i in chosen), start=jnp.ones(()))

    def values(self, u: Array, combination: Array) -> Named:
        """The variables of one case."""
        listed = {n: self._model.laws[n].values[i] for n, i in self._choices(combination).items()}
        # The last entry gives a batch its length even if nothing is random.
        return Named({**self._normal.physical(u, listed), **listed, "": jnp.zeros(())})

    def _scope(self, values: Named, time: Array) -> dict[str, Array]:
        unused = {name: jnp.zeros(shape) for name, shape in self._shapes.items()}
        time = jnp.where(time > 0, time, _FIRST_INSTANT)
        return {**self._model.constants, **unused, **values, TIME: time}

    def at(self, values: Named, time: Array) -> Array:
        """The capacity of one case. NaN becomes a very low number, which `is_undefined` knows."""
        capacity = self._model.limit_state(self._scope(values, time))
        bounded = jnp.where(
            magnitude(capacity) > _HUGE, jnp.where(capacity > 0, _HUGE, -_HUGE), capacity
        )
        return jnp.where(jnp.isnan(capacity), -2 * _HUGE, bounded)

    def probed(self, times: Array) -> Array:
        """Of one typical case, to show when weak spells come. It has no derivative."""
        # Off the median, where the depth of a dip may be zero.
        values = self.values(jnp.full(self.dimension, -0.3), jnp.array(0))
        return jax.lax.stop_gradient(jax.vmap(self.at, (None, 0))(values, times))

    def over(self, values: Named, times: Array) -> Array:
        """For a batch of cases, at times that they share: (cases, times)."""
        return jax.vmap(jax.vmap(self.at, (None, 0)), (0, None))(values, times)

    def each_over(self, values: Named, times: Array) -> Array:
        """For a batch of cases, each at its own column of times: (times, cases)."""
        return jax.vmap(jax.vmap(self.at), (None, 0))(values, times)

    def _switch(self, first: dict[str, Array], differing: dict[str, Array]) -> Switch | None:
        limit_state = self._model.limit_state
        inputs = [
            switches.Pair(first[name], differing[name]) if name in differing else first[name]
            for name in limit_state.program.arguments
        ]
        return switches.between(limit_state.program.runnable, [*limit_state.captured, *inputs])

    def switch_in_time(self, values: Named, start: Array, stop: Array) -> Switch | None:
        """For one case, a jump or a kink between two times. None if there can be none."""
        return self._switch(self._scope(values, start), {TIME: self._scope(values, stop)[TIME]})

    def switch_between(self, first: Named, last: Named, time: Array) -> Switch | None:
        """The same between two cases, at one time."""
        return self._switch(self._scope(first, time), last)


def shift_of_root(first: Array, last: Array) -> Array:
    """Zero, with the derivative of the place in [0, 1] where one of some margins changes sign.

    `first` and `last` are the margins, on their last axis, at the ends of a short panel. A jump
    there adds its size times this to an integral: Leibniz's term, which the nodes alone miss.
    """
    if not first.shape[-1]:
        return jnp.zeros(first.shape[:-1])
    changes = ((first > 0) != (last > 0)) | ((first < 0) != (last < 0))
    which = jnp.argmax(changes, -1)[..., None]
    shift = jnp.take_along_axis(shifts_of_roots(first, last), which, -1)[..., 0]
    return jnp.where(changes.any(-1), shift, 0.0)
