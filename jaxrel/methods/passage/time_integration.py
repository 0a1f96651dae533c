"""The integral of the crossing rate over time, for each of a batch of strengths.

Each strength marches with its own steps, so that a kink or a jump is resolved wherever it falls
for that strength. The times that are asked for are read off each step's polynomial.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.methods.passage.capacity import Capacity, is_undefined, shift_of_root
from jaxrel.methods.passage.exposure import Rates
from jaxrel.methods.passage.margins import Switch, unknown
from jaxrel.numerics import chebyshev
from jaxrel.numerics.elementary import horner
from jaxrel.numerics.trees import Array, Named, Numeric, magnitude

# As shares of the last time.
_LONGEST_STEP, _SHORTEST_STEP = 0.25, 1e-11
_MAX_STEPS = 2**15
# Steps close in on a jump, or a kink, until they are this short, within a part of the budget.
_AT_A_JUMP, _AT_A_KINK, _STEPS_FOR_SEEKING = 1e-9, 1e-5, _MAX_STEPS // 4
# The slope on one side of a switch is a difference over this share of the last time.
_BESIDE = 1e-7
_TIMES_IN_A_STEP = 64
_PROBES = 2**13
# Two more nodes, just inside the ends, show which way the capacity runs there.
_WITH_INSETS = np.insert(chebyshev.NODES, [1, -1], [1e-5, 1 - 1e-5])
_WITHOUT_INSETS = np.delete(np.arange(_WITH_INSETS.size), [1, -2])


class History(NamedTuple):
    """For each strength: (cases, times) arrays first, then one number each."""

    exposure: Array
    # The lowest capacity before the step that holds the time.
    lowest: Array
    relative_error: Array
    undefined_since: Array
    evaluations: Array


class _State(NamedTuple):
    time: Array
    step: Array
    # The end of the last step that was refused. Steps grow again only beyond it.
    trouble: Array
    reported: Array
    exposure: Array
    error: Array
    lowest: Array
    steps: Array
    history: History


def find_dips(capacity: Capacity, end: Array) -> jax.Array:
    """For each point of a fine grid, the next local minimum of one typical strength.

    Steps stop there, so that a short weak spell does not fall between two nodes.
    """
    grid = jnp.arange(_PROBES + 2) * (end / _PROBES)
    probed = capacity.probed(grid)
    here = probed[1:-1]
    is_dip = (here < probed[:-2] - 1e-13 * magnitude(here)) & (here <= probed[2:])
    return lax.stop_gradient(lax.cummin(jnp.where(is_dip, grid[1:-1], jnp.inf), reverse=True))


def doubt_of_minimum(strengths: Array, matters_below: Numeric) -> Array:
    """How far the capacity may dip below a node, on the first axis, that is a local minimum."""
    before, here, after = strengths[:-2], strengths[1:-1], strengths[2:]
    doubt = jnp.maximum(before, after) - here
    counts = (here < before) & (here <= after) & (here - doubt < matters_below)
    return jnp.where(counts, doubt, 0.0).max(0)


def _written(table: Array, start: Array, window: Array) -> Array:
    """Entries past the step's end are wrong, but a later step writes over them."""
    return jax.vmap(lambda row, i, new: lax.dynamic_update_slice(row, new, (i,)))(
        table, start, window
    )


def _lower(old: Array, new: Array) -> Array:
    """The minimum. On a tie the old one keeps its derivative, which may be that of a switch."""
    return jnp.where(new < old, new, old)


def _leaps(strengths: Array) -> Array:
    return magnitude(strengths[0] - strengths[-1]) > 1e-6 * magnitude(strengths).max(0)


def _shift_of_jump(
    capacity: Capacity, rates: Rates, switch: Switch | None, strengths: Array, is_short: Array
) -> Array:
    """Of the rate: the capacity jumps, or passes a level. It is NaN where it cannot be known."""
    shift = shift_of_root(*(strengths[end][:, None] - rates.levels for end in (0, -1)))
    is_sudden = is_short & _leaps(strengths)
    if capacity.may_hide_jumps:
        shift += unknown(strengths[0], is_sudden)
    if switch is None:
        return shift
    return jnp.where(
        switch.jumps, jnp.where(is_sudden, switch.shift_if_agreed, switch.shift), shift
    )


def _least_at(
    switch: Switch, capacity: Capacity, values: Named, instants: Array, strengths: Array, gap: Array
) -> Array:
    """The least capacity in a short step, with its derivative as it follows a switch there."""
    is_before = strengths[0] <= strengths[-1]
    gap, near = jnp.where(is_before, -gap, gap), jnp.where(is_before, strengths[0], strengths[-1])
    # At a kink itself, the derivative would be a mean of its two sides.
    beside = jax.vmap(capacity.at)(values, jnp.where(is_before, instants[0], instants[-1]) + gap)
    slope = lax.stop_gradient((beside - near) / gap)
    shift = jnp.where(switch.jumps & _leaps(strengths), switch.shift_if_agreed, switch.shift)
    moved = beside + slope * (instants[-1] - instants[0]) * shift
    return moved + lax.stop_gradient(strengths.min(0) - moved)


def march(
    capacity: Capacity,
    rates: Rates,
    values: Named,
    times: Array,
    dips: jax.Array,
    tolerance: Numeric,
    negligible: Array,
    *,
    minimum_only: bool,
    with_jumps: bool,
) -> History:
    """Integrate to a relative `tolerance`, or to that share of the exposure `negligible`.

    `minimum_only` follows the lowest capacity and no rate; `with_jumps` makes derivatives right
    where the rate jumps.
    """
    cases, window = len(negligible), min(times.size, _TIMES_IN_A_STEP)
    end, padded = lax.stop_gradient(times[-1]), jnp.pad(times, (0, window), constant_values=np.inf)
    follows_minimum = minimum_only or rates.fatal is not None
    nodes = _WITH_INSETS if follows_minimum else chebyshev.NODES
    precision: Any = tolerance * rates.scale if follows_minimum else None

    def advance(state: _State) -> _State:
        time, history, active = state.time, state.history, state.reported < times.size
        wanted = padded[state.reported[:, None] + np.arange(window)]
        tired = state.steps > _MAX_STEPS
        probe = jnp.clip(time / end * _PROBES + 1e-6, 0, _PROBES).astype(int)
        dip = dips.at[probe].get(mode="fill", fill_value=np.inf)
        stop = jnp.where(tired, time + _LONGEST_STEP * end, jnp.minimum(time + state.step, dip))
        stop = lax.stop_gradient(jnp.minimum(jnp.minimum(stop, end), wanted[:, -1]))
        width, due = stop - time, wanted <= stop[:, None]
        # The last node is where the next step begins, so that no jump falls between the two.
        instants = jnp.where(nodes[:, None] < 1, time + width * nodes[:, None], stop)
        strengths = capacity.each_over(values, instants)
        switch = jax.vmap(capacity.switch_in_time)(values, time, stop)
        is_short = width <= _AT_A_JUMP * end

        excess, gain, error = jnp.zeros((3, cases))
        exposures, lowest = history.exposure, _lower(state.lowest, strengths[0])
        first_reported, first_share = state.exposure, jnp.ones(())
        if not minimum_only:
            rate = rates.rate(strengths[_WITHOUT_INSETS] if follows_minimum else strengths)
            sums = np.vstack([chebyshev.SUMS, chebyshev.RUNNING_MEAN]) @ rate
            roughness = abs(sums[1:5]).sum(0)
            gain, error = width * sums[0], width * roughness
            elapsed = jnp.where(due, wanted - time[:, None], width[:, None])
            share = elapsed / jnp.where(width > 0, width, 1.0)[:, None]
            mean = jnp.maximum(horner(list(sums[5:, :, None]), 2 * share - 1), 0.0)
            reached = state.exposure[:, None] + elapsed * mean
            exposures = _written(exposures, state.reported, reached)
            # The error must be small beside the first exposure that this step reports, too.
            first_share = jnp.minimum((wanted[:, 0] - time) / jnp.where(width > 0, width, 1.0), 1.0)
            first_reported = state.exposure + jnp.minimum(first_share * width * rate[0], gain)
            first_reported = jnp.where(due[:, 0], first_reported, state.exposure + gain)
            excess = (
                jnp.maximum(
                    error / (state.exposure + gain + negligible),
                    error * first_share / (first_reported + negligible),
                )
                / tolerance
            )
            if with_jumps:
                shift = _shift_of_jump(capacity, rates, switch, strengths, is_short)
                jumps = chebyshev.holds_jump(roughness, rate[0], rate[-1])
                gain += jnp.where(jumps, (rate[0] - rate[-1]) * width * shift, 0.0)
        doubtful: Array
        lowests, doubtful = history.lowest, jnp.zeros(cases, bool)
        if follows_minimum:
            matters = (
                lowest if minimum_only or rates.fatal is None else jnp.minimum(lowest, rates.fatal)
            )
            doubtful = doubt_of_minimum(strengths, matters) > precision

        least = _lower(lowest, strengths.min(0))
        unseen: Array = jnp.zeros(cases, bool)
        if switch is not None:
            unseen = (switch.seeks_jump & ~is_short) | (
                switch.seeks_kink & (width > _AT_A_KINK * end)
            )
            if with_jumps and follows_minimum:
                is_lowest = strengths.min(0) <= matters + precision
                unseen |= switch.seeks_kink & is_lowest & ~is_short
                moved = _least_at(switch, capacity, values, instants, strengths, _BESIDE * end)
                holds = (switch.jumps | switch.bends) & is_short & (strengths.min(0) <= lowest)
                least = jnp.where(holds, moved, least)
                lowest = jnp.where(holds & (strengths[0] <= strengths[-1]), moved, lowest)
            unseen &= state.steps < _STEPS_FOR_SEEKING
        if follows_minimum:
            lowests = _written(lowests, state.reported, lowest[:, None] + np.zeros(window))

        refused = ((excess > 1) | doubtful | unseen) & (width > _SHORTEST_STEP * end) & ~tired
        taken = active & ~refused
        growth = jnp.select([stop < state.trouble, excess < 1e-6, excess < 1e-2], [1, 8, 1.3], 1)
        longer = jnp.minimum(jnp.maximum(width * growth, state.step), _LONGEST_STEP * end)
        relative = (state.error + error * first_share) / (first_reported + negligible)
        relative = jnp.where(tired, jnp.maximum(excess * tolerance + doubtful, relative), relative)
        undefined = jnp.where(is_undefined(strengths), instants, np.inf).min(0)
        return _State(
            time=jnp.where(taken, stop, time),
            step=jnp.where(refused, width / 4, longer),
            trouble=jnp.where(refused, stop, state.trouble),
            reported=state.reported + jnp.where(taken, due.sum(1), 0),
            exposure=state.exposure + jnp.where(taken, gain, 0.0),
            error=state.error + jnp.where(taken, lax.stop_gradient(error), 0.0),
            lowest=jnp.where(taken, least, state.lowest),
            steps=state.steps + 1,
            history=History(
                exposures,
                lowests,
                jnp.maximum(
                    history.relative_error,
                    jnp.where(taken & (due[:, 0] | tired), lax.stop_gradient(relative), 0.0),
                ),
                jnp.minimum(history.undefined_since, undefined),
                history.evaluations + cases * nodes.size,
            ),
        )

    zeros, table = jnp.zeros(cases), jnp.zeros((cases, times.size + window))
    history = History(table, table + np.inf, zeros, zeros + np.inf, jnp.zeros(()))
    first = _State(
        time=zeros,
        step=zeros + _LONGEST_STEP * end,
        trouble=zeros,
        reported=jnp.zeros(cases, int),
        exposure=zeros,
        error=zeros,
        lowest=zeros + np.inf,
        steps=jnp.array(0),
        history=history,
    )
    # Once it is tired every step is taken, so this ends.
    history = lax.while_loop(lambda s: (s.reported < times.size).any(), advance, first).history
    return history._replace(
        exposure=history.exposure[:, : times.size], lowest=history.lowest[:, : times.size]
    )
