"""The compiled part of `tell`. From plain Python, a small state goes through it packed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import get_abstract_mesh

from evojax_pop.core import generation
from evojax_pop.core.constraints import detached
from evojax_pop.core.hooks import Hooks
from evojax_pop.core.state import State
from evojax_pop.kernels import meshes
from evojax_pop.kernels.buffers import Packing, is_small, packed_step
from evojax_pop.support import precision
from evojax_pop.support.programs import Program
from evojax_pop.support.structs import Struct, static
from evojax_pop.support.tracing import is_transformed
from evojax_pop.support.trees import as_dtype

_IN_BUFFERS = "key", "space", "search", "best_genome", "best", "batches", "slack"


def _absorbed(algorithm: Hooks, state: State, measured: dict[str, Any]) -> State:
    with generation.on_a_manual_mesh((algorithm, state, measured), {}, state.space, algorithm):
        return meshes.varied(generation.absorb(algorithm, state, measured)[0])


class _Packer(Struct):
    algorithm: Hooks
    packing: Packing = static()


def _absorbed_packed(packer: _Packer, buffers: list[Array], measured: dict[str, Any]) -> Any:
    step = lambda state: (_absorbed(packer.algorithm, state, measured), None)
    true = packer.packing.unpack(buffers).batches >= 0
    buffers, other, _ = packed_step(step, packer.packing, buffers, true)
    search = (other or packer.packing).unpack(buffers).search
    return buffers, other, (search.candidates, packer.algorithm.pending_stage(search))


_absorb, _absorb_packed = Program(_absorbed), Program(_absorbed_packed)


class _PackedTell:
    """The programs of one algorithm for states that are `like` one."""

    def __init__(self, algorithm: Hooks, like: State) -> None:
        self.algorithm, self.like, self.packing = algorithm, like, Packing.of(like)
        self.has_float64 = precision.has_float64()
        moving = {*_IN_BUFFERS} - (set() if like.space.is_open else {"space"})
        self.fixed = {
            name: value for name, value in like.__getstate__().items() if name not in moving
        }
        self._programs: dict[int | None, Callable[..., Any]] = {}

    def after(
        self, buffers: list[Any], stage: Array | None, measured: Any, constraints: Any
    ) -> State:
        """The next state. It is packed too, unless the algorithm has changed its memory's form."""
        buffers, other, news = self._program(stage)(buffers, measured)
        if other is not None:
            return jax.device_put(other.unpack_on_host(buffers)).replace(constraints=constraints)
        following = object.__new__(State)
        packed = Packed(self, buffers, *news)
        vars(following).update(self.fixed, constraints=constraints, _packed=packed)
        return following

    def _program(self, stage: Array | None) -> Callable[..., Any]:
        number = None if stage is None else int(np.asarray(stage))
        if number not in self._programs:
            staged = self.algorithm if number is None else self.algorithm.in_stage(number)
            packer = _Packer(as_dtype(staged, self.like.space.dtype), self.packing)
            self._programs[number] = _absorb_packed.bound(packer)
        return self._programs[number]


class Packed(NamedTuple):
    """What a state that `tell` has made holds in place of the fields that nobody has read yet."""

    teller: _PackedTell
    buffers: list[Array]
    candidates: Array
    stage: Array | None

    def fields(self, name: str) -> dict[str, Any]:
        """The field of this name, if it lies in the buffers."""
        if name not in _IN_BUFFERS:
            return {}
        value = getattr(self.teller.packing.unpack_on_host(self.buffers), name)
        with jax.ensure_compile_time_eval(), jax.enable_x64(self.teller.has_float64):
            return {name: jax.device_put(value)}


def packed_in(state: Any) -> Packed | None:
    """The state's buffers, if a program may take them as they are."""
    packed = getattr(state, "__dict__", {}).get("_packed")
    if packed is None or is_transformed() or packed.teller.has_float64 != precision.has_float64():
        return None
    return packed if get_abstract_mesh().empty else None


def _suits_packing(tree: Any) -> bool:
    if is_transformed() or precision.is_borrowed() or not get_abstract_mesh().empty:
        return False
    usual, leaves = jax.devices()[0], jax.tree.leaves(tree)
    is_near = all(leaf.devices() == {usual} for leaf in leaves if isinstance(leaf, jax.Array))
    return usual.platform == "cpu" and is_near and is_small(leaves)


def after(algorithm: Hooks, state: State, measured: dict[str, Any]) -> State:
    """The state once its candidates have been `measured`."""
    packed = packed_in(state)
    if packed is None or packed.teller.algorithm is not algorithm:
        bare = state.replace(constraints=detached(state.constraints))
        is_plain = state.archive is None and state.search.batch.are_stored
        if not is_plain or not _suits_packing((bare, measured)):
            following = _absorb(as_dtype(algorithm, state.space.dtype), bare, measured)
            return following.replace(constraints=state.constraints)
        teller = _PackedTell(algorithm, jax.device_put(bare))
        buffers = teller.packing.pack(teller.like, np)
        stage = algorithm.pending_stage(state.search)
    else:
        teller, buffers, _, stage = packed
    return teller.after(buffers, stage, measured, state.constraints)
