"""What methods return: frozen pytrees whose status and warnings survive `jit` and `vmap`."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrel.display import markup, result_tables, text
from jaxrel.errors import AnalysisError, ProblemError
from jaxrel.model import endless_loops, slips
from jaxrel.numerics import drivers
from jaxrel.numerics.tracing import is_traced, under_transformation
from jaxrel.numerics.trees import Flag, Integer, Numeric, PerCase, record, static

_MOST_ROWS = 41


class Status(enum.IntEnum):
    OK = 0
    IMPRECISE = 1
    INTERRUPTED = 2
    # From here on there is no trustworthy number.
    NOT_CONVERGED = 3
    NOT_APPLICABLE = 4
    INVALID_VALUES = 5


def first_status(*cases: tuple[Flag, Status]) -> Integer:
    """The status of the first case whose condition holds, or OK."""
    pick, code = drivers.of(cases).pick, np.int64(Status.OK)
    for condition, status in reversed(cases):
        code = pick(condition, np.int64(status), code)
    return code


def beta_from_pf(pf: Numeric) -> PerCase:
    return 0.0 - (jax.scipy.special.ndtri(pf) if is_traced(pf) else special.ndtri(pf))


@record
class Result:
    """What every method returns: a probability of failure, its reliability index and their cost.

    Print a result to see a summary, and read `status` and `warnings` before you use its numbers.
    Each method returns a subclass with further fields. A field is a Python number after a direct
    call, and has a leading axis of cases after `sweep` or `jax.vmap`.

    Attributes:
        pf: The probability of failure, P[g ≤ 0].
        beta: The reliability index β = -Φ⁻¹(pf), for the standard normal distribution function Φ.
            Larger is safer.
        evaluations: How many times the limit state g was evaluated.
    """

    _TITLE: ClassVar[str] = "Result"
    # A bit of `_warning_bits` for each entry, in order. `{r.name}` reads the result.
    _WARNINGS: ClassVar[dict[str, str]] = {
        "invalid_parameters": "A parameter or correlation is out of range. Build this case outside "
        "jit and vmap to see which.",
        "low_precision": "The limit state holds float32 values, which keep only 7 digits. Convert "
        "its arrays to float64, and create JAX arrays after importing jaxrel.",
    }
    # The warnings that follow the others, whatever their bits.
    _SAID_LAST: ClassVar[tuple[str, ...]] = ()
    # The fields that are NaN when there is no trustworthy number.
    _ANSWERS: ClassVar[tuple[str, ...]] = ("pf", "beta")

    pf: PerCase
    beta: PerCase
    evaluations: PerCase
    _status_code: PerCase
    _warning_bits: PerCase
    # Warnings that hold for every case of a batch, and so can be text.
    _notices: tuple[str, ...] = static(default=(), kw_only=True)

    @classmethod
    def _bits(cls, **raised: Flag | Integer) -> Integer:
        """`_warning_bits` from a condition for each of some names in `_WARNINGS`."""
        names = list(cls._WARNINGS)
        return sum(
            (np.int64(1 << names.index(name)) * when for name, when in raised.items()), np.int64(0)
        )

    @property
    def ok(self) -> PerCase:
        """Whether the method did what was asked. Unlike `status`, it works under `jax.jit`."""
        return self._status_code == int(Status.OK)

    def _each_case(self, read: Any) -> Any:
        if is_traced(self._status_code):
            raise ProblemError(
                "status and warnings are text, which jit and vmap cannot hold. Use `ok` inside, "
                "or return the whole result and read them outside."
            )
        if np.ndim(self._status_code) == 0:
            return read(self)
        host = jax.device_get(self)
        cases = (jax.tree.map(lambda x, i=i: x[i], host) for i in range(len(host._status_code)))
        return [case._each_case(read) for case in cases]

    @property
    def status(self) -> Any:
        """The outcome as a word; for a batch, a list of them.

        With "ok" the method did what was asked. With "imprecise" or "interrupted" it stopped short.
        With "not_converged", "not_applicable" or "invalid_values" there is no trustworthy number: a
        direct call raises `AnalysisError`, and a batch or a transformed call gives NaN.
        """
        if is_traced(self._status_code):
            return self._each_case(None)
        words = np.array([status.name.lower() for status in Status])
        return words[np.asarray(self._status_code)].tolist()

    @property
    def warnings(self) -> Any:
        """What to know before using the numbers, as a list of sentences; for a batch, of lists."""
        return self._each_case(lambda case: [*case._doubts, *case._notices])

    @property
    def _doubts(self) -> list[str]:
        """The warnings of one case that are about its number, and not about how g is written."""
        bits = int(self._warning_bits)
        names = [name for bit, name in enumerate(self._WARNINGS) if bits >> bit & 1]
        names.sort(key=self._SAID_LAST.__contains__)
        return [self._WARNINGS[name].format(r=self) for name in names]

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain Python values, as for JSON.

        Returns:
            A dict of the public fields, with `status`, `ok` and `warnings`.

        Raises:
            ProblemError: Under `jax.jit`, `jax.vmap` or `jax.grad`.
        """
        if not self._holds_numbers():
            raise ProblemError("to_dict needs numbers. Call it outside jit, vmap and grad.")
        ok = np.asarray(self.ok).tolist()
        return {"status": self.status, "ok": ok, **plain(self), "warnings": self.warnings}

    def to_pandas(self) -> Any:
        """Convert the result to a pandas table. Fields that are lists stay out.

        Returns:
            A `DataFrame` with a row for each case and time.

        Raises:
            ProblemError: Under `jax.jit`, `jax.vmap` or `jax.grad`.
            ModuleNotFoundError: If pandas is not installed.
        """
        if not self._holds_numbers():
            raise ProblemError("to_pandas needs numbers. Call it outside jit, vmap and grad.")
        return result_tables.frame(self)

    def _trimmed(self) -> Self:
        """A concrete result without the padding of its fields of varying length."""
        return self

    def _details(self) -> list[str]:
        """The lines that follow pf, beta and the cost when the result is printed."""
        return []

    def _holds_numbers(self) -> bool:
        """JAX may put anything in place of a leaf."""
        return not is_traced(self) and np.asarray(self._status_code).dtype.kind in "iu"

    def _sheet(self, most_rows: int | None = None) -> text.Sheet:
        """The result as tables, without its warnings."""
        table = result_tables.answers(self)
        if np.ndim(self.ok):
            return text.Sheet(f"{self._TITLE}: {_summary(self.status)}", [table])
        if self._status_code >= Status.NOT_CONVERGED:
            return text.Sheet(self._TITLE, [table])
        lines, point = self._details(), []
        # The first line of a sampling result and the last ones of FORM have become tables.
        if hasattr(self, "interval"):
            lines = [line for line in lines if not line.startswith("cov = ")]
        if hasattr(self, "alpha"):
            lines, point = lines[: -len(self.alpha)], result_tables.design_point(self, most_rows)
        return text.Sheet(self._TITLE, [table, *lines, *point])

    def _warning_lines(self) -> list[str]:
        if not np.ndim(self.ok):
            return self.warnings
        by_case = result_tables.warnings_of_cases(dataclasses.replace(self, _notices=()))
        return [*by_case, *self._notices]

    def _repr_html_(self) -> str | None:
        if not self._holds_numbers():
            return None
        sheet = Result._sheet(self) if np.ndim(self.ok) else self._sheet(_MOST_ROWS)
        return markup.card(sheet, self._warning_lines())

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{self._TITLE}\n  pf = {self.pf}\n  beta = {self.beta}"
        if not self._holds_numbers():
            return f"{self._TITLE}(...)"
        warnings = [f"warning: {line}" for line in self._warning_lines()]
        if np.ndim(self.pf):
            return text.printable("\n".join([str(Result._sheet(self)), *warnings]))
        lines = [
            f"pf = {self.pf:.4e}, beta = {self.beta:.4f}, evaluations = {int(self.evaluations):,}",
            *(self._details() if self._status_code < Status.NOT_CONVERGED else ()),
            *warnings,
        ]
        return text.printable("\n  ".join([f"{self._TITLE}: {self.status}", *lines]))


@record
class SamplingResult(Result):
    """The result of a sampling method. It adds these fields to those of `Result`.

    Attributes:
        cov: The coefficient of variation of the estimate, which is its standard error over `pf`. It
            is no covariance.
        interval: The 95 % confidence interval of `pf`, as (low, high).
    """

    _ANSWERS = (*Result._ANSWERS, "cov", "interval")

    cov: PerCase
    interval: tuple[PerCase, PerCase]

    def _details(self) -> list[str]:
        low, high = self.interval
        return [f"cov = {self.cov:.3g}, 95 % interval = [{low:.4e}, {high:.4e}]"]


class MayBeConditional:
    """For type checkers: the fields that a method's result has if the problem has observations.

    The problem's type does not say whether it has any. Nothing is defined here at run time.
    """

    evidence: PerCase
    evidence_cov: PerCase
    log_evidence: PerCase
    posterior: Any


def _summary(statuses: Any) -> str:
    words, counts = np.unique(statuses, return_counts=True)
    return ", ".join(f"{count} {word}" for word, count in zip(words, counts, strict=True))


def plain(value: Any) -> Any:
    """Records, mappings and arrays as dicts, lists and Python numbers."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        value = {name: getattr(value, name) for name in names if not name.startswith("_")}
    if isinstance(value, Mapping):
        return {k: v.to_dict() if isinstance(v, Result) else plain(v) for k, v in value.items()}
    if isinstance(value, tuple | list):
        return [item.to_dict() if isinstance(item, Result) else plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "shape") else value


def to_host(tree: Any) -> Any:
    """Concrete leaves as Python numbers and NumPy arrays."""
    leaves, structure = jax.tree.flatten(tree)
    if all(type(leaf) in (float, int, bool) for leaf in leaves):
        return tree
    return jax.tree.unflatten(
        structure, [a if a.ndim else a.item() for a in map(np.asarray, leaves)]
    )


R = TypeVar("R", bound=Result)


def notices_of(model: Any) -> tuple[str, ...]:
    """First passage, which varies t, has a model without `constants`."""
    stands_still = "t" in getattr(model, "constants", ())
    of_g = model.limit_state.program.notices
    return (*of_g, *model.notices, *[slips.TIME_STANDS_STILL] * stands_still)


def deliver(result: R, model: Any = None) -> R:
    """End a method: add what is known of the model, blank a failed answer, and raise if direct."""
    direct = not under_transformation()
    xp = np if direct else jnp
    if direct:
        result = to_host(result)
    code, bits = result._status_code, result._warning_bits
    if model is not None and not (direct and np.asarray(model.valid)):
        code = xp.where(model.valid, code, int(Status.INVALID_VALUES))
        bits = xp.where(model.valid, bits, Result._bits(invalid_parameters=True))
    if model is not None and model.limit_state.program.has_low_precision:
        bits = bits | Result._bits(low_precision=True)
    notices = (*result._notices, *(() if model is None else notices_of(model)))
    if (
        direct
        and code == Status.INVALID_VALUES
        and model
        and model.limit_state.program.has_while_loop
    ):
        notices = (*notices, endless_loops.NOTICE)
    if direct and code < Status.INTERRUPTED:
        return dataclasses.replace(result, _warning_bits=int(bits), _notices=notices)._trimmed()
    # Multiplying, unlike selecting, also blanks the derivative of a failed answer.
    blank = xp.where(code >= int(Status.NOT_CONVERGED), np.nan, 1.0)
    answers = {n: jax.tree.map(lambda x: x * blank, getattr(result, n)) for n in result._ANSWERS}
    result = dataclasses.replace(
        result, _status_code=code, _warning_bits=bits, _notices=notices, **answers
    )
    if not direct:
        return jax.tree.map(jnp.asarray, result)
    result = to_host(result)._trimmed()
    if code == Status.INTERRUPTED:
        interruption = KeyboardInterrupt()
        interruption.result = result  # type: ignore[attr-defined]
        raise interruption
    raise AnalysisError(" ".join([f"{result._TITLE}: {result.status}.", *result.warnings]), result)
