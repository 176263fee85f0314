"""Compiled programs that do not keep the user's functions, and the data in them, alive."""

import contextlib
import contextvars
import functools
import inspect
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax

from evojax_pop.kernels.meshes import with_auto_axes
from evojax_pop.support import jax_settings, surroundings
from evojax_pop.support.pools import inheritance, remote
from evojax_pop.support.structs import Keyed, Struct
from evojax_pop.support.surroundings import holders

_first_user: int | None = None


def before_using_jax() -> None:
    """Refuse to go on in a process that was forked from one in which the library had used JAX."""
    global _first_user
    _first_user = _first_user or os.getpid()
    if _first_user != os.getpid():
        raise RuntimeError(
            "This process was forked after evojax_pop had used JAX, which would hang here. Start "
            'workers with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )


_MOST_PROGRAMS = 256
_SHORT_LIVED: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 4}
if jax.__version_info__ < (0, 11):  # the older code generator compiles small kernels twice as fast
    _SHORT_LIVED["xla_cpu_use_fusion_emitters"] = False
_BRIEF = _SHORT_LIVED | {"xla_backend_optimization_level": 0}
# As fast on small arrays, whose sums then take one kernel and not three.
_INTRICATE = _SHORT_LIVED | {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# Of the first argument. It is lent to one call, since `jit` would keep an argument.
_structure: contextvars.ContextVar[Any] = contextvars.ContextVar("structure")
_programs: "weakref.WeakSet[Program]" = weakref.WeakSet()


class Program:
    """`jax.jit(function)` for a function whose first argument holds the user's functions.

    `jit` would keep those in its cache for good. Here a program is dropped with the first of them
    that dies, as that of a jitted function is, or whose `surroundings` change. The result must not
    hold any of them.
    """

    def __init__(
        self, function: Callable[..., Any], *static: str, donates: bool = False, brief: bool = False
    ) -> None:
        """With `donates`, a call uses up its second argument.

        A `brief` program runs for less time than it would take to optimize it. It cannot be called
        under a transformation.
        """
        self._cpu_options = _BRIEF if brief else None
        self._function, self._static, self._donated = function, static, (2,) * donates
        self._cache: dict[_Outline, _Entry] = {}
        _programs.add(self)

    @functools.cached_property
    def short_lived(self) -> "Program":
        """The program for a small part of a run. It cannot be called under a transformation."""
        return self._twin(_SHORT_LIVED)

    @functools.cached_property
    def intricate(self) -> "Program":
        """The same for hundreds of kernels on small arrays, none of which is the user's."""
        return self._twin(_INTRICATE)

    def _twin(self, options: dict[str, Any]) -> "Program":
        twin = Program(self._function, *self._static, donates=bool(self._donated))
        twin._cpu_options = options
        return twin

    def __call__(
        self,
        holder: Any,
        *args: Any,
        meanwhile: Callable[[Any], None] | None = None,
        **options: Any,
    ) -> Any:
        """If the program is new, `meanwhile` gets the shapes of its result while it compiles."""
        leaves, structure = jax.tree.flatten(holder)
        entry = self._of(structure)
        if meanwhile and entry.is_new and not jax.config.values["jax_disable_jit"]:
            meanwhile(entry.compile_ahead(structure, leaves, *args, **options))
        return entry.call(structure, leaves, *args, **options)

    def bound(self, holder: Any) -> Callable[..., Any]:
        """The program with its first argument given, which spares each call the look-up."""
        leaves, structure = jax.tree.flatten(holder)
        return functools.partial(self._of(structure).call, structure, jax.device_put(leaves))

    def compile_ahead(self, holder: Any, *args: Any, **options: Any) -> None:
        """Trace a new program for arguments like these, and leave the rest to another thread."""
        leaves, structure = jax.tree.flatten(holder)
        if (entry := self._of(structure)).is_new and not jax.config.values["jax_disable_jit"]:
            entry.compile_ahead(structure, leaves, *args, **options)

    def trace_ahead(self, holder: Any, *args: Any, when: Callable[[], bool] = lambda: True) -> None:
        """Leave the trace to that thread too, which lacks the contexts that a user's code needs.

        The thread first calls `when`, which may wait, and call it off.
        """
        leaves, structure = jax.tree.flatten(holder)
        if (entry := self._of(structure)).is_new:
            lowered = functools.partial(entry.apply, entry.jitted.lower, structure)
            given = jax.device_put(leaves), *args
            entry.begin(lambda: when() and lowered(*given).compile())

    def is_ready(self, holder: Any) -> bool:
        """Whether a call would wait for no compiler, as far as the first argument tells."""
        return self._of(jax.tree.structure(holder)).is_ready

    def _of(self, structure: Any) -> "_Entry":
        """The program for a first argument of this structure; it takes the leaves instead."""
        before_using_jax()
        outline, watched = _Outline.of(structure)
        for function in surroundings.changed(watched):
            for program in list(_programs):
                program._forget(function)
        entry = self._cache.pop(outline, None) or self._new(outline, watched)
        self._cache[outline] = entry  # the most recent goes last
        if len(self._cache) > _MOST_PROGRAMS:
            for oldest in list(self._cache)[:-_MOST_PROGRAMS]:
                self._cache.pop(oldest, None)
        return entry

    def _forget(self, function: Any) -> None:
        for outline, entry in list(self._cache.items()):
            if any(reference() is holders(function)[0] for reference in entry.references):
                self._cache.pop(outline, None)

    def _new(self, outline: "_Outline", watched: list[Any]) -> "_Entry":
        def run(fingerprint: Any, leaves: list[Any], *args: Any, **options: Any) -> Any:
            structure = _structure.get()

            def own(leaves: list[Any], *args: Any) -> Any:
                return self._function(jax.tree.unflatten(structure, leaves), *args, **options)

            return with_auto_axes(own, leaves, *args)

        run.__name__ = run.__qualname__ = self._function.__name__
        drop = lambda _: self._cache.pop(outline, None)
        options = self._cpu_options if jax.default_backend() == "cpu" else None
        if options is _INTRICATE and jax.config.values["jax_disable_most_optimizations"]:
            options = options | _BRIEF
        compiled = jax.jit(
            run,
            static_argnums=0,
            static_argnames=self._static,
            donate_argnums=self._donated,
            compiler_options=options,
        )
        return _Entry(compiled, [weakref.ref(own, drop) for f in watched for own in holders(f)])


class _Entry:
    """A jitted function. What it compiles ahead of time, a later call finds in JAX's caches."""

    def __init__(self, jitted: Any, references: list[Any]) -> None:
        self.jitted, self.references, self.is_new = jitted, references, True
        self._pending: threading.Thread | None = None

    @property
    def is_ready(self) -> bool:
        return not (self.is_new or (self._pending and self._pending.is_alive()))

    def apply(self, method: Any, structure: Any, /, *args: Any, **options: Any) -> Any:
        loan = _structure.set(structure)
        try:
            return method(jax_settings.fingerprint(), *args, **options)
        finally:
            _structure.reset(loan)

    def call(self, *args: Any, **options: Any) -> Any:
        if (pending := self._pending) is not None:
            pending.join()  # an error there is raised again by the call
        self._pending, self.is_new = None, False
        return self.apply(self.jitted, *args, **options)

    def compile_ahead(self, *args: Any, **options: Any) -> Any:
        lowered = self.apply(self.jitted.lower, *args, **options)
        self.begin(lowered.compile)
        return lowered.out_info

    def begin(self, task: Callable[[], Any]) -> None:
        settings, context = inheritance.unusual_settings(), contextvars.copy_context()

        def configured() -> None:
            with remote.configured(settings), contextlib.suppress(Exception):
                context.run(task)

        # Not an executor, which refuses work once the main thread has ended.
        (thread := threading.Thread(target=configured, daemon=False)).start()
        self._pending, self.is_new = thread, False


class _Outline:
    """A tree's structure, with ids in place of the objects that count by their identity."""

    def __init__(self, parts: tuple[Any, ...], foreign: list[Any]) -> None:
        self.parts, self.foreign, self._hash = parts, foreign, hash(parts)

    @classmethod
    def of(cls, structure: Any) -> tuple["_Outline", list[Any]]:
        """The outline, and the objects whose ids are in it."""
        parts: list[Any] = []
        foreign: list[Any] = []  # what other nodes hold need not be hashable
        watched: list[Any] = []
        pending = [structure]
        while pending:
            node = pending.pop()
            kind, data = node.node_data() or (None, ((), ()))
            pending += (children := node.children())
            parts.append((kind, len(children)))
            if kind is not None and issubclass(kind, Struct):
                parts.append((data[0], *(_token(keyed, watched) for _, keyed in data[1])))
            elif kind is not None:
                foreign.append(data)
        return cls(tuple(parts), foreign), watched

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        # Not by the class's name, which is gone when programs are dropped at exit.
        return isinstance(other, type(self)) and (self.parts, self.foreign) == (
            other.parts,
            other.foreign,
        )


def _token(keyed: Keyed, watched: list[Any]) -> Any:
    value = keyed.value
    if isinstance(value, tuple):
        return type(value), *(_token(Keyed(item), watched) for item in value)
    if inspect.ismethod(value) and _can_watch(value.__self__):
        watched.append(value)
        return id(value.__self__), id(value.__func__)
    counts_by_identity = keyed.is_mutable or type(value).__hash__ is object.__hash__
    if not (counts_by_identity and _can_watch(value)):
        return keyed
    watched.append(value)
    return keyed.key if keyed.is_mutable else id(value)


def _can_watch(value: object) -> bool:
    return type(value).__weakrefoffset__ != 0
