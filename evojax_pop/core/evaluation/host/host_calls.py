"""Calling one function of ordinary Python, with NumPy values, for a batch of points."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation import several_objectives
from evojax_pop.core.evaluation.constraint_values import passing
from evojax_pop.core.evaluation.host import host_aux, parsing
from evojax_pop.core.evaluation.host.evaluation_cache import EvaluationCache, Piece
from evojax_pop.core.evaluation.host.workers import failure_of
from evojax_pop.core.evaluation.objective import Objective, checked_pair, noise_keys
from evojax_pop.core.space import Space
from evojax_pop.core.state import State
from evojax_pop.kernels.branching import counted_callback
from evojax_pop.support import jax_settings, precision
from evojax_pop.support.trees import freeze, map_leading, thaw

_SOURCES = {"values": "The on_host function"}


class Called(NamedTuple):
    """The stacked float64 outputs for a batch; and by row, why it failed or else its aux."""

    outputs: np.ndarray
    errors: dict[int, str]
    aux: dict[int, Any]


def host_inputs(objective: Objective, space: Space, genomes: Array, key: Array) -> tuple[Any, ...]:
    """The stacked points, and the key words of a noisy objective, ready to leave the device."""
    keys = map(jax.random.key_data, noise_keys(objective, key, len(genomes)))
    return freeze(map_leading(space.for_python().decode, 1, genomes)), *keys


def _copied(inputs: tuple[Any, ...], rows: Any) -> tuple[Any, ...]:
    """These rows in NumPy arrays of their own, since a function may overwrite its argument."""
    copy = lambda leaf: leaf[rows] if precision.is_key(leaf) else np.asarray(leaf)[rows].copy()
    if len(inputs) == 1 and isinstance(inputs[0], np.ndarray):
        return (inputs[0][rows].copy(),)
    return thaw(jax.tree.map(copy, inputs))


class _Batch:
    """`inputs` are `host_inputs`; for a function that `reads_aux`, a list of each point's aux."""

    def __init__(self, name: str, function: Objective, space: Space, inputs: Any) -> None:
        self.name, self.function, self.inputs = name, function, inputs
        self.space, self.source = space.for_python(), _SOURCES.get(name) or f"Constraints: {name}"
        self.count = len(inputs if function.reads_aux else jax.tree.leaves(inputs)[0])
        width = function.width
        self.parser: Any = parsing if width is None else several_objectives.RowParser(width)

    def calls(self) -> list[tuple[Any, ...]]:
        """The first arguments for each point."""
        if self.function.reads_aux:
            return [(aux,) for aux in self.inputs]
        xs, *keys = _copied(self.inputs, slice(None))
        return list(zip(self.space.present_each(xs, self.count), *keys, strict=True))

    def call_for(self, rows: np.ndarray) -> tuple[Any, ...]:
        """Those of a batched function."""
        if self.function.reads_aux:
            return (
                jax.tree.map(lambda *leaves: np.array(leaves), *(self.inputs[row] for row in rows)),
            )
        xs, *keys = _copied(self.inputs, rows)
        return xs if self.function.host.calls_jax else self.space.present(xs), *keys

    def point(self, row: int) -> Any:
        """As it was before any call."""
        return self.calls()[row][0]

    def in_a_plain_loop(self, pieces: list[Piece]) -> np.ndarray:
        """The outputs, with the least overhead for each call. One piece holds those that end."""
        name, parser = self.name, self.parser
        fun, args = self.function.fun, self.function.args.given()
        found: list[Any] = []
        try:
            with precision.users_own(), jax_settings.users_promotion():
                for call in self.calls():
                    output = fun(*call, *args)
                    if name != "values" or parser is not parsing or not isinstance(output, float):
                        point = lambda: self.point(len(found))
                        output = parser.of_one_point(name, output, self.source, point)
                    found.append(output)
        finally:
            pieces += [Piece(list(range(len(found))), found, None, None)] if found else []
        return parser.stacked(name, found)

    def run(self, rows: np.ndarray, keep: Callable[[Piece], None]) -> None:
        """Evaluate these rows, and `keep` each call's piece as soon as that has ended."""
        function, args = self.function, self.function.args.given()
        parts: Sequence[Any]
        if function.is_batched:
            size = function.chunk_size or -(-len(rows) // function.host.at_once())
            parts = [rows[first : first + size] for first in range(0, len(rows), size)]
            calls = list(map(self.call_for, parts))
        else:
            parts, each = rows[:, None].tolist(), self.calls()
            calls = [each[row] for (row,) in parts]
        data, shared = args[: function.takes_data], args[function.takes_data :]
        read = lambda index, outcome: keep(self._piece(parts[index], outcome))
        with precision.users_own(), jax_settings.users_promotion():
            function.host.run(function.fun, shared, [call + data for call in calls], read)

    def _piece(self, rows: Any, outcome: Callable[[], Any]) -> Piece:
        function, point, aux = self.function, lambda place: self.point(rows[place]), None
        try:
            output = outcome()
        except Exception as error:
            shown = "in the batch that begins with x" if function.is_batched else "at x"
            place = lambda: f"{shown} = {point(0)!r}"
            return Piece(rows, None, failure_of(error, function.catch, place), None)
        if function.has_aux:
            output, aux = checked_pair(function, output)
            aux = host_aux.rows(aux, len(rows)) if function.is_batched else [host_aux.snapshot(aux)]
        if not function.is_batched:
            parsed = self.parser.of_one_point(self.name, output, self.source, lambda: point(0))
            return Piece(rows, [parsed], None, aux)
        table = self.parser.of_a_batch(self.name, output, len(rows), self.source, point)
        if table is None:
            raise ValueError(
                f"{self.source} must return one number per point, or one row for a constraint or "
                f"for several objectives, but {len(rows)} points gave {output!r}."
            )
        return Piece(rows, table, None, aux)

    def joined(self, pieces: list[Piece]) -> Called:
        """Rows that no piece has a value for are NaN."""
        errors = {int(row): piece.error for piece in pieces if piece.error for row in piece.rows}
        pairs = (zip(map(int, piece.rows), piece.aux, strict=True) for piece in pieces if piece.aux)
        aux = dict(sorted((pair for part in pairs for pair in part), key=lambda pair: pair[0]))
        pieces = [piece for piece in pieces if not piece.error]
        is_whole = (
            sum(len(piece.rows) for piece in pieces) == self.count and self.function.is_batched
        )
        if is_whole and len({np.shape(piece.outputs)[1:] for piece in pieces}) == 1:
            rows, table = (np.concatenate(part) for part in list(zip(*pieces, strict=True))[:2])
            return Called(table if len(pieces) == 1 else table[np.argsort(rows)], errors, aux)
        found = [self.parser.of_one_point(self.name, np.nan, self.source, None)] * self.count
        for piece in pieces:
            for row, output in zip(piece.rows, piece.outputs, strict=True):
                found[row] = output
        return Called(self.parser.stacked(self.name, found), errors, aux)


def call_host(
    name: str,
    function: Objective,
    space: Space,
    inputs: Any,
    is_wanted: np.ndarray | None = None,
    pieces: list[Piece] | None = None,
) -> Called:
    """Call the function of "values" or of a constraint, on the concrete rows that are wanted.

    `pieces` holds the calls that have been made already, and gains each new one as it ends.
    """
    batch, pieces = _Batch(name, function, space, inputs), [] if pieces is None else pieces
    is_special = function.is_batched or function.has_aux or function.catch or function.host.is_used
    if not is_special and is_wanted is None and not pieces:
        return Called(batch.in_a_plain_loop(pieces), {}, {})
    is_due = np.ones(batch.count, bool) if is_wanted is None else np.array(is_wanted)
    for piece in pieces:
        is_due[piece.rows] = False
    if is_due.any():
        batch.run(np.flatnonzero(is_due), pieces.append)
    return batch.joined(pieces)


def _on_the_host(name: str, reduce: Any, blank: Any, active: Any, *operands: Any) -> Any:
    if not active:
        return blank
    plain = lambda leaf: leaf if precision.is_key(leaf) else np.asarray(leaf)
    setting, function, space, inputs, is_wanted = jax.tree.map(plain, operands)
    inputs = host_aux.rows(inputs, len(is_wanted)) if function.reads_aux else inputs
    with np.errstate(over="ignore", invalid="ignore"):
        outputs, _, aux = call_host(name, function, space, inputs, is_wanted)
        found = reduce(outputs, setting)
    return (found, host_aux.stacked(aux, blank[1])) if function.has_aux else found


def call_back(
    name: str,
    function: Objective,
    space: Space,
    rows: tuple[Any, Any],
    active: Any,
    reduction: tuple[Callable[[np.ndarray, Any], Any], Any],
    blank: Any,
) -> Any:
    """`reduce(outputs, setting)` from traced code, for `reduction = reduce, setting`.

    `rows` holds the stacked inputs, and which of them are wanted. Unless it is `active`, the call
    is skipped and gives `blank`, which shows the shapes.
    """
    (reduce, setting), function = reduction, function.replace(args=function.args.without_jax())
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), blank)
    call = functools.partial(_on_the_host, name, reduce, blank)
    return counted_callback(call, shapes, active, setting, function, space, *rows)


def for_state(name: str, outputs: np.ndarray, dtype: DTypeLike, batches: Any) -> np.ndarray:
    """Outputs from Python in the precision of a state's values, after so many `batches`."""
    if outputs.dtype == dtype:
        return outputs
    if name == "values":
        return parsing.narrowed(outputs, dtype, int(batches) == 0)
    with np.errstate(over="ignore"):
        return outputs.astype(dtype)


class HostCaller:
    """Calls straight from Python, for states like one.

    Attributes:
        errors: Why rows of the latest batch failed.
        aux: That of its other rows.
        offset: What earlier batches of another size add to the number of an evaluation.
    """

    def __init__(
        self,
        state: State,
        space: Space,
        cache: EvaluationCache | None = None,
        call: Callable[..., Called] = call_host,
    ) -> None:
        self._constraints: Constraints | None = state.constraints
        self._space, self._dtype = space, state.best.value.dtype
        self._cache, self._call, self.offset = cache, call, 0
        self.errors: dict[int, str] = {}
        self.aux: dict[int, Any] = {}
        self._unfinished: list[int] | None = None

    @contextlib.contextmanager
    def calling_nothing(self) -> Iterator[list[int]]:
        """Give only what the cache has. Yields a list for the evaluations that lack a value."""
        self._unfinished = []
        try:
            yield self._unfinished
        finally:
            self._unfinished = None

    def outputs(
        self, functions: dict[str, Objective], inputs: dict[str, Any], batches: int, label: str = ""
    ) -> dict[str, Any]:
        """Those of the host `functions`, in turn. Any other `inputs` are outputs of JAX already."""
        self.errors, self.aux = {}, {}
        found = {name: given for name, given in inputs.items() if name not in functions}
        for name, function in functions.items():
            found[name] = self.of_one(name, function, inputs[name], found, batches, label)
        return found

    def of_one(
        self,
        name: str,
        function: Objective,
        inputs: Any,
        earlier: dict[str, Any],
        batches: Any,
        label: str = "",
    ) -> np.ndarray:
        """The outputs of one function, which comes after the `earlier` outputs of this batch."""
        cache, is_wanted = self._cache, None
        page = None if cache is None else cache.page(batches, f"{label}{name}", inputs)
        if function.reads_aux:
            is_wanted = has_values(earlier["values"], np)
            inputs = [self.aux.get(row) for row in range(len(is_wanted))]
        elif name == "values":
            is_wanted = passing(self._constraints, earlier, self._dtype, np)
        if self._unfinished is not None and not function.reads_aux:
            count, done = len(jax.tree.leaves(inputs)[0]), [r for p in page or () for r in p.rows]
            due = np.arange(count) if is_wanted is None else np.flatnonzero(is_wanted)
            if name == "values":
                self._unfinished += (
                    self.offset + batches * count + np.setdiff1d(due, done)
                ).tolist()
            is_wanted = np.zeros(count, bool)
        outputs, errors, aux = self._call(name, function, self._space, inputs, is_wanted, page)
        self.errors, self.aux = errors | self.errors, self.aux | aux
        return for_state(name, outputs, self._dtype, batches)


def has_values(values: Any, xp: ModuleType) -> Any:
    """Which trials did not fail. The aux of the others may hold anything."""
    return ~xp.isnan(values).reshape(len(values), -1).any(axis=1)
