"""The calls that have finished since the last whole step, so that none is made twice."""

import contextlib
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_pop.core.evaluation.host import host_aux
from evojax_pop.support.precision import is_key


class Piece(NamedTuple):
    """What one call gave for some rows of a batch: their outputs and any aux, or else an error."""

    rows: Any
    outputs: Any
    error: str | None
    aux: list[Any] | None


class EvaluationCache:
    """A page of pieces for each batch and function."""

    def __init__(self, *, goes_by_points: bool) -> None:
        """It `goes_by_points` if a later run may read it, whose points could be others."""
        self.goes_by_points, self.keeps_all = goes_by_points, False
        self._pages: dict[tuple[int, str], list[Piece]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._pages.values()))

    def has_values(self, batches: int) -> bool:
        """Whether a call of the objective has finished since so many `batches`."""
        pages = self._pages.items()
        return any(page for (at, label), page in pages if at >= batches and label[:6] == "values")

    def first_value(self) -> tuple[int, float] | None:
        """The row and the value of a call of the objective that has not failed, if there is one."""
        pages = (page for (_, label), page in self._pages.items() if label.startswith("values"))
        for piece in (each for page in pages for each in page):
            if piece.error is None and np.isfinite(value := np.ravel(piece.outputs)[0]):
                return int(piece.rows[0]), float(value)
        return None

    def page(self, batches: int, label: str, inputs: Any) -> list[Piece]:
        """That of a call after so many `batches`."""
        if not self.goes_by_points:
            return self._pages.setdefault((batches, label), [])
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(inputs):
            digest.update(np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes())
        return self._pages.setdefault((batches, f"{label} {digest.hexdigest()[:16]}"), [])

    def forget(self, batches: int) -> None:
        """Drop what a state of so many `batches` has absorbed."""
        if not self.keeps_all:
            self._pages = {key: page for key, page in self._pages.items() if key[0] >= batches}

    def taken_apart(self, arrays: list[np.ndarray]) -> list[Any]:
        """As JSON and `arrays`, without the pieces whose aux a checkpoint cannot hold."""
        entries = []
        for key, page in self._pages.items():
            for piece in list(page):  # to which a thread may still add
                with contextlib.suppress(TypeError):
                    entries.append([*key, host_aux.taken_apart(list(piece), arrays)])
        return entries

    def put_together(self, entries: list[Any], array: Callable[[int], np.ndarray]) -> None:
        """Undo `taken_apart`."""
        for batches, label, piece in entries:
            whole = Piece(*host_aux.put_together(piece, array))
            self._pages.setdefault((batches, label), []).append(whole)
