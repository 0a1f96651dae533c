"""The calls of a `BlackBox` in one analysis: each point once, within the budget, errors intact."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from jaxrel.errors import AnalysisError, ProblemError
from jaxrel.model import batch_check, dispatch
from jaxrel.model.black_box import BUDGET_OPTION, BlackBox, outside_call
from jaxrel.model.distributions.base import Distribution
from jaxrel.model.evaluator import Evaluator
from jaxrel.model.limit_state import by_name
from jaxrel.model.parameters import shown
from jaxrel.model.problem import Problem, model_of
from jaxrel.model.store.filling import Caller, fill
from jaxrel.model.store.store import Store, as_bytes
from jaxrel.numerics import drivers, numpy_program, plan, settings
from jaxrel.numerics.progress import progress
from jaxrel.numerics.trees import Array, Named

# The parts into which a vectorised request is cut for an executor.
_PARTS = 16

running: ContextVar["Calls"] = ContextVar("outside calls")
numpy_program.SHORTCUTS[outside_call.name] = lambda *given, cases, outputs: [
    running.get().answer(given, cases)
]


class Calls:
    """If it is to `remember`, it answers a point that comes again from memory.

    A point is a row of the random arguments. Its result has the shape `box._outputs`. A point
    from the box's store counts like any other, so a result does not depend on what was stored.
    """

    def __init__(self, problem: Problem, box: BlackBox, remember: bool) -> None:
        self.box, self.model = box, model_of(problem, for_laws=True)
        self._variables = problem.variables
        # A job is a plain partial, which a worker can unpickle without importing jaxrel.
        self._arguments, self._bind = by_name(box._callee, list(self._variables), deferred=True)
        self._random = [n for n in self._arguments if isinstance(self._variables[n], Distribution)]
        self._memory: dict[bytes, Any] | None = {} if remember else None
        self.allowed, self.count = box._allowed(), 0
        # The part of `count` that checked a vectorized function, which the budget leaves out.
        self._checking = 0
        self.undefined_point: Named | None = None
        # The values of g so far, for as long as they are as few as those of an indicator.
        self.few_values: set[float] | None = None if box._outputs else set()
        # For each limit state that is differenced: the whole, and a system's components.
        self.evaluators: dict[Any, Any] = {}
        self._store: Store | None = None
        self._callers_plan, self._callers_warnings = plan.current(), np.geterr()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Meanwhile programs run in NumPy, and their calls of g come here."""
        token = running.set(self)
        try:
            with self.box._turn, self._storing(), plan.using(plan.NumpyPlan(block=self.box._block)):
                yield
        finally:
            running.reset(token)

    @contextlib.contextmanager
    def _storing(self) -> Iterator[None]:
        if self.box._store is None:
            yield
            return
        shapes = {
            name: x._shape if isinstance(x, Distribution) else np.shape(x)
            for name, x in self._variables.items()
        }
        store = self._store = Store(self.box._store, self.box, shapes, sorted(self._arguments))
        with contextlib.closing(store):
            if self.box._vectorized and self._random:
                store.is_unchecked = store.cost_of_check(self._random_names) is None
            try:
                yield
            except AnalysisError:
                # A NaN may come from a passing fault, and must not end each later analysis too.
                with contextlib.suppress(ProblemError):
                    store.forget_nan()
                raise

    def stored_failures(self) -> list[str]:
        """For a box whose NaN is a failed run, since it can name only those that it has made."""
        if not (self._store and self.box._nan_conditions and (count := self._store.earlier_nans)):
            return []
        return [
            f"The store has {count:,} of these runs as failed, so they were not made again. An "
            'analysis that stops at them, as with on_nan="raise", lets the next one try them anew.'
        ]

    @property
    def _random_names(self) -> str:
        return ", ".join(sorted(self._random))

    def reserve(self, points: int, what: str, mend: str, *, chosen: int = 0) -> None:
        self.allowed = self.box._allowed(chosen)
        if points > self.allowed:
            raise ProblemError(
                f"{what} would evaluate the BlackBox at up to {points:,} points, and its budget is "
                f"{self.allowed:,}. {mend}, or raise it with {BUDGET_OPTION}."
            )

    def answer(self, arguments: tuple[Array, ...], cases: tuple[int, ...]) -> Array:
        """g for an array of cases, with which each argument's first axes broadcast."""
        given, count = dict(zip(self._arguments, arguments, strict=True)), math.prod(cases)
        columns = [
            np.broadcast_to(given[n], cases + given[n].shape[len(cases) :]) for n in self._random
        ]
        flat = (x.reshape(count, math.prod(x.shape[len(cases) :])) for x in columns)
        rows = np.hstack([np.zeros((count, 0)), *flat])
        g = np.full((count, *self.box._outputs), np.nan)
        wanted = np.flatnonzero(~np.isnan(rows).any(1))
        if self._memory is None:
            g[wanted] = self._evaluate(rows[wanted])
        else:
            keys = [(row + 0.0).tobytes() for row in rows[wanted]]
            new = {key: i for key, i in zip(keys, wanted, strict=True) if key not in self._memory}
            self._memory.update(zip(new, self._evaluate(rows[list(new.values())]), strict=True))
            g[wanted] = np.reshape([self._memory[key] for key in keys], (-1, *g.shape[1:]))
        return g.reshape(cases + self.box._outputs)[()]

    def _named(self, rows: np.ndarray) -> Named:
        """The function's arguments, as copies, for one row or for many."""
        values, start = Named(), 0
        for name in self._arguments:
            value = self._variables[name]
            if name in self._random:
                stop = start + math.prod(value._shape)
                value, start = rows[..., start:stop].reshape(rows.shape[:-1] + value._shape), stop
            values[name] = np.array(value) if np.ndim(value) else float(value)
        return values

    def _evaluate(self, rows: np.ndarray) -> np.ndarray:
        box = self.box
        if not len(rows):
            return np.zeros((0, *box._outputs))
        if self.count - self._checking + len(rows) > self.allowed:
            raise ProblemError(
                f"the analysis was not done after {self.count:,} evaluations of the BlackBox, and "
                f"its budget is {self.allowed:,}. Raise it with {BUDGET_OPTION}."
            )
        g = (
            self._call(self._parts(rows))
            if self._store is None
            else self._stored(self._store, rows)
        )
        self.count += len(rows)
        if self.few_values is not None:
            self.few_values = self.few_values | {*g} if np.isin(g, (0, 1)).all() else None
        total = g.reshape(len(g), -1).sum(1)
        if self.undefined_point is None and np.isnan(total).any():
            self.undefined_point = self._named(rows[np.argmax(np.isnan(total))])
        if box._vectorized and np.isfinite(total).any():
            self._check_once(rows[np.isfinite(total)], total[np.isfinite(total)])
        return g

    def _check_once(self, rows: np.ndarray, g: np.ndarray) -> None:
        shapes = tuple((name, self._variables[name]._shape) for name in self._random)
        store, names = self._store, self._random_names
        if not shapes or (shapes in self.box._checked and not (store and store.is_unchecked)):
            return
        if store and (cost := store.cost_of_check(names)) is not None:
            self.count, self._checking = self.count + cost, self._checking + cost
            self.box._checked.add(shapes)
            if store.is_unchecked:
                store.end_check(names, cost)
            return

        def ask(part: np.ndarray) -> np.ndarray:
            self.count, self._checking = self.count + len(part), self._checking + len(part)
            return self._call([part]).reshape(len(part), -1).sum(1)

        x = Evaluator(self.model, drivers.HOST).physical(
            batch_check.companions(self.model.dimension).T
        )
        others = np.asarray(x)[self.model.components(self._random)].T
        try:
            batch_check.require_points_apart(ask, rows[g.argmin()], g.min(), others)
        except ProblemError:
            if store:
                store.end_check(names, None)
            raise
        if store:
            store.end_check(names, self._checking)
        self.box._checked.add(shapes)

    def _parts(self, points: np.ndarray) -> list[np.ndarray]:
        """What goes into each call: a point, or a batch of them."""
        if not self.box._vectorized:
            return list(points)
        return np.array_split(points, min(_PARTS, len(points)) if self.box._executor else 1)

    def _job(self, part: np.ndarray) -> Callable[[], Any]:
        return self._bind(*self._named(part).values())

    def _run(self, tasks: Iterable[dispatch.Task], tick: Callable[[], None]) -> None:
        # The function runs as it would have for its author, and may use jaxrel itself.
        with (
            plan.using(self._callers_plan),
            settings.of_the_caller(),
            np.errstate(**self._callers_warnings),
        ):
            dispatch.run(tasks, self.box._executor, tick, saves=self._store is not None)

    def _call(self, parts: list[np.ndarray]) -> np.ndarray:
        """g for some points, or for some batches of them, from one call each."""
        found: dict[int, np.ndarray] = {}

        def receive(number: int, job: Callable[[], Any]) -> None:
            found[number] = self._result(job, parts[number])

        tasks = (
            dispatch.Task(self._job(part), functools.partial(receive, number))
            for number, part in enumerate(parts)
        )
        with progress(dispatch.LABEL, len(parts)) as report:
            self._run(tasks, lambda: report(len(found)))
        return np.concatenate([found[number] for number in range(len(parts))])

    def _points(self, rows: np.ndarray) -> list[bytes]:
        """As a store knows them: with the constants, and with the arguments in order of name."""
        columns = [
            np.reshape(x, (len(rows), -1))
            if name in self._random
            else np.tile(np.ravel(x), (len(rows), 1))
            for name, x in sorted(self._named(rows).items())
        ]
        return as_bytes(np.hstack([np.zeros((len(rows), 0)), *columns]) + 0.0)

    def _stored(self, store: Store, rows: np.ndarray) -> np.ndarray:
        """g from the store, once it has been given the points that it lacks."""
        points = self._points(rows)
        fill(store, points, rows, Caller(self._parts, self._job, self._result, self._run))
        return store.outputs(points)

    def _result(self, job: Callable[[], Any], part: np.ndarray) -> np.ndarray:
        with self._blaming(part):
            returned = job()
            g = np.asarray(returned)
            if g.dtype.kind not in "iuf" or g.shape != part.shape[:-1] + self.box._outputs:
                wanted = f"{len(part)} real margins" if part.ndim > 1 else "one real margin"
                found = f"shape {g.shape}" if g.shape else repr(returned)[:60]
                raise ProblemError(f"the BlackBox must return {wanted}, but it returns {found}.")
        return g.astype(float).reshape(-1, *self.box._outputs)

    @contextlib.contextmanager
    def _blaming(self, part: np.ndarray) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            point = dict(self._named(part))
            values = ", ".join(f"{n} = {shown(np.asarray(x), 17)}" for n, x in point.items())
            error.add_note(f"The BlackBox was called with {values}")
            with contextlib.suppress(AttributeError):
                error.point = point  # type: ignore[attr-defined]
            raise
