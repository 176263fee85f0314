"""The moves of annealing: the variables that they change, and how often each kind is tried."""

import enum
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_pop.algorithms.parts import Integers, Levels, Orders, Reals, laid_out
from evojax_pop.core.space import Space
from evojax_pop.kernels import random
from evojax_pop.kernels.indexing import positions, rows, take_each
from evojax_pop.spaces.integer import Discrete
from evojax_pop.support.structs import Struct
from evojax_pop.support.tracing import is_traced


def _has_digits(part: Reals) -> bool:
    return isinstance(part, Levels) and not isinstance(part, Orders)


class Layout:
    """A row of settings has a column for each variable, however the space codes it in a genome."""

    def __init__(self, space: Space) -> None:
        self.space, self.parts = space, [part for part, _ in laid_out(space)]

    def _columns(self, entry: Any) -> Any:
        """`entry(part)` for each column of each part."""
        entries = [entry(part) for part in self.parts]
        module: Any = jnp if is_traced(entries) else np
        pairs = zip(entries, self.parts, strict=True)
        return module.concatenate([module.broadcast_to(value, part.width) for value, part in pairs])

    @functools.cached_property
    def is_item(self) -> np.ndarray:
        """Whether each column is a place in an order."""
        return self._columns(lambda part: isinstance(part, Orders))

    @functools.cached_property
    def is_digit(self) -> np.ndarray:
        """Whether each is a bit, an integer or a choice."""
        return self._columns(_has_digits)

    @functools.cached_property
    def is_integer(self) -> np.ndarray:
        """Whether each is a digit whose values lie on a scale."""
        return self._columns(lambda part: isinstance(part, Integers))

    @property
    def is_real(self) -> np.ndarray:
        """Whether each is a real variable."""
        return ~(self.is_item | self.is_digit)

    @property
    def is_heated(self) -> np.ndarray:
        """Whether each sets the temperature. A real can always move a little, so it seldom does."""
        return self.is_real if self.is_real.all() else ~self.is_real

    @functools.cached_property
    def levels(self) -> Any:
        """How many values each digit has; 1 in other columns. Traced bounds make it traced."""
        return self._columns(lambda part: part.levels() if _has_digits(part) else 1)

    @property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """For each column, the first column of its part and the number of them."""
        widths = np.array([part.width for part in self.parts])
        return np.repeat(np.cumsum(widths) - widths, widths), np.repeat(widths, widths)

    @property
    def scales(self) -> Array:
        """The scale of each real variable; 0 in other columns."""
        scale = lambda part: 0 if isinstance(part, Levels) else part.space.geometry.scale
        return jnp.asarray(self._columns(scale), self.space.dtype)

    def _is_in_the_cube(self, part: Reals) -> bool:
        return self.space.kind == "real" and isinstance(part.space, Discrete)

    def read(self, genomes: Array) -> Array:
        """The settings for these genomes."""
        ends, found = np.cumsum([part.space.size for part in self.parts]), []
        for part, genes in zip(self.parts, jnp.split(genomes, ends[:-1], axis=1), strict=True):
            genes = part.space.from_unit(genes) if self._is_in_the_cube(part) else genes
            found.append(part.numbers(genes) if _has_digits(part) else genes)
        return jnp.concatenate([genes.astype(self.space.dtype) for genes in found], axis=1)

    def write(self, settings: Array, dtype: DTypeLike) -> Array:
        """Genomes of this `dtype` for the settings."""
        ends, found = np.cumsum([part.width for part in self.parts]), []
        for part, columns in zip(self.parts, jnp.split(settings, ends[:-1], axis=1), strict=True):
            columns = part.genomes(columns) if _has_digits(part) else columns
            if self._is_in_the_cube(part):
                columns = part.space.to_unit(columns.astype(jnp.int32))
            found.append(columns.astype(dtype))
        return jnp.concatenate(found, axis=1)


_LONGEST_RUN, _FEW_LEVELS = 64, 4
_STRIDES, _DECADES = 3, 7  # ranges of steps, for integers and for reals


class Kind(enum.IntEnum):
    """What a move does."""

    REVERSE = 0  # a stretch of an order
    SWAP = 1  # two items
    INSERT = 2  # one item elsewhere
    CARRY = 3  # two or three items elsewhere
    ROTATE = 4  # a stretch by any amount, which moves a stretch of any length
    CHANGE = 5  # a run of neighboring digits, each to another value
    SCATTER = 6  # a few digits anywhere
    EXCHANGE = 7  # two unlike digits
    STEP = 8  # one integer up or down
    TRANSFER = 9  # one integer up and another one down
    NUDGE = 10  # one real variable
    DRIFT = 11  # all real variables


class Family(NamedTuple):
    """Moves that start at one of `columns`, and reach `nearest` or up to `width - 1` further.

    The `weight` is the family's share of the trials before anything is learnt, in moves.
    """

    kind: Kind
    columns: np.ndarray
    nearest: int
    width: int
    weight: float
    directions: int = 1


def _ranges(first: int, last: int, factor: int) -> Iterator[tuple[int, int]]:
    """Ranges of growing widths that cover `first ... last`, each as its start and its width."""
    while first <= last:
        following = first * factor if first * factor * 1.5 <= last else last + 1
        yield first, following - first
        first = following


def _for_orders(layout: Layout) -> Iterator[Family]:
    columns, sizes = np.flatnonzero(layout.is_item), layout.spans[1][layout.is_item]
    shares = {Kind.REVERSE: 1, Kind.SWAP: 1, Kind.INSERT: 1, Kind.CARRY: 0.5, Kind.ROTATE: 0.5}
    ranges = _ranges(1, max(int(sizes.max()) // 2, 1), 3)
    for (kind, share), (nearest, width) in itertools.product(shares.items(), ranges):
        count = max(np.clip(sizes // 2 - nearest + 1, 0, width).sum(), 1)
        yield Family(kind, columns, nearest, width, share * count, 1 + (kind > Kind.SWAP))


def _for_digits(layout: Layout) -> Iterator[Family]:
    columns, integers = np.flatnonzero(layout.is_digit), np.flatnonzero(layout.is_integer)
    count = len(columns)
    yield Family(Kind.CHANGE, columns, 0, 1, count)
    for nearest, width in _ranges(1, min(count - 1, _LONGEST_RUN), 2):
        yield Family(Kind.CHANGE, columns, nearest, width, 0.1 * count)
    if count > 1:
        yield Family(Kind.SCATTER, columns, 1, 3, 0.1 * count)
        yield Family(Kind.EXCHANGE, columns, 0, 1, 0.3 * count)
    if len(integers) and (is_traced(layout.levels) or layout.levels[integers].max() > _FEW_LEVELS):
        for stride in range(_STRIDES):
            yield Family(Kind.STEP, integers, stride, 1, 0.3 * len(integers), 2)
            yield Family(Kind.TRANSFER, integers, stride, 1, 0.1 * len(integers))


def _for_reals(layout: Layout) -> Iterator[Family]:
    columns = np.flatnonzero(layout.is_real)
    for kind, decade in itertools.product((Kind.NUDGE, Kind.DRIFT), range(_DECADES)):
        yield Family(kind, columns, decade, 1, len(columns) / 2)


def _coprime_stride(count: int) -> int:
    """A stride that visits each of `count` moves once, and far from the one before."""
    return next(n for n in itertools.count(round(0.618 * count)) if math.gcd(n, count) == 1)


class Draw(NamedTuple):
    """One move for each row, as columns of length one."""

    kind: Array
    column: Array
    reach: Array
    sign: Array
    luck: Array


class Moves:
    """The families of a space. Each goes through all of its moves before it repeats one."""

    def __init__(self, layout: Layout) -> None:
        makers = (
            (layout.is_item, _for_orders),
            (layout.is_digit, _for_digits),
            (layout.is_real, _for_reals),
        )
        self.layout = layout
        self.families = [family for mask, make in makers if mask.any() for family in make(layout)]
        self.kinds = np.array([family.kind for family in self.families], np.int32)
        self.weights = np.array([family.weight for family in self.families], np.float32)
        self.groups = np.searchsorted([Kind.CHANGE, Kind.NUDGE], self.kinds, side="right")
        self.are_heated = np.array([layout.is_heated[f.columns[0]] for f in self.families])
        counts = [min(len(f.columns) * f.width * f.directions, 2**31 - 1) for f in self.families]
        self._counts = np.array(counts, np.uint32)
        self._strides = np.array([_coprime_stride(count) for count in counts], np.uint32)

    def first_cursors(self, key: Array) -> Array:
        """Where each family starts."""
        return random.bits(key, self._counts.shape) % self._counts

    def next(
        self, key: Array, settings: Array, chosen: Array, cursors: Array
    ) -> tuple[Array, Array]:
        """Each row after the next move of the family `chosen` for it, and the new cursors."""
        luck_key, digit_key, real_key = random.split(key, 3)
        is_chosen = chosen[:, None] == jnp.arange(len(cursors), dtype=chosen.dtype)[None]
        turns = jnp.cumsum(is_chosen, axis=0, dtype=jnp.uint32)
        ahead = (cursors[None] + turns * self._strides[None]) % self._counts[None]
        number = take_each(ahead, chosen[:, None]).astype(jnp.int32)
        draw = self._decoded(chosen, number, random.uniform(luck_key, number.shape))
        layout = self.layout
        if layout.is_item.any():
            settings = take_each(settings, _sources(layout, draw, positions(settings)))
        if layout.is_digit.any():
            settings = _with_new_digits(digit_key, layout, draw, settings, set(self.kinds))
        if layout.is_real.any():
            settings = _with_new_reals(real_key, layout, draw, settings)
        return settings, ahead[-1]

    def _decoded(self, chosen: Array, number: Array, luck: Array) -> Draw:
        """The moves that have these numbers within their families."""
        starts: dict[int, int] = {}
        lists: list[np.ndarray] = []
        for family in self.families:  # many share one list
            if id(family.columns) not in starts:
                starts[id(family.columns)] = sum(map(len, lists))
                lists.append(family.columns)
        table = [
            (f.kind, starts[id(f.columns)], len(f.columns), f.nearest, f.width)
            for f in self.families
        ]
        entries = rows(jnp.asarray(np.array(table, np.int32)), chosen)
        kind, start, count, nearest, width = jnp.split(entries, 5, axis=1)
        column = rows(jnp.asarray(np.concatenate(lists), jnp.int32), start + number % count)
        rest = number // count
        return Draw(kind, column, nearest + rest % width, 1 - 2 * (rest // width), luck)


def _is(draw: Draw, *kinds: Kind) -> Array:
    return jnp.stack([draw.kind == kind.value for kind in kinds]).any(axis=0)


def _sources(layout: Layout, draw: Draw, place: Array) -> Array:
    """The column that each one takes its item from. Distances go round the end of an order."""
    first, size = (rows(jnp.asarray(span, jnp.int32), draw.column) for span in layout.spans)
    reach = 1 + (draw.reach - 1) % jnp.maximum(size // 2, 1)
    other = first + (draw.column - first + reach) % size
    low, high = jnp.minimum(draw.column, other), jnp.maximum(draw.column, other)
    length = high - low + 1
    most = jnp.where(_is(draw, Kind.CARRY), 2, length // 2).astype(draw.luck.dtype)
    shift = jnp.where(_is(draw, Kind.INSERT), 1, 2 + (draw.luck * most).astype(jnp.int32))
    shift = draw.sign * jnp.minimum(shift, length - 1) % length
    rotated = jnp.where(place + shift > high, place + shift - length, place + shift)
    is_mirrored = draw.kind <= Kind.SWAP.value
    is_end, is_within = (place == low) | (place == high), (place >= low) & (place <= high)
    is_moved = jnp.where(_is(draw, Kind.SWAP), is_end, is_within) & (draw.kind <= Kind.ROTATE.value)
    return jnp.where(is_moved, jnp.where(is_mirrored, low + high - place, rotated), place)


def _with_new_digits(
    key: Array, layout: Layout, draw: Draw, settings: Array, kinds: set[int]
) -> Array:
    place, dtype = positions(settings), settings.dtype
    levels, is_digit = jnp.asarray(layout.levels).astype(dtype), layout.is_digit[None]
    setting, own_levels = take_each(settings, draw.column), rows(levels, draw.column)
    is_own, lots, levels = place == draw.column, random.uniform(key, place.shape), levels[None]

    in_run = (place >= draw.column) & (place <= draw.column + draw.reach)
    is_hit = is_own | (lots * layout.is_digit.sum().item() < draw.reach.astype(lots.dtype))
    changes = is_digit & ((_is(draw, Kind.CHANGE) & in_run) | (_is(draw, Kind.SCATTER) & is_hit))
    other = settings + 1 + jnp.floor(draw.luck.astype(dtype) * (levels - 1))
    moved = jnp.where(changes, jnp.where(other >= levels, other - levels, other), settings)

    is_unlike = is_digit & (settings != setting) & (settings < own_levels) & (setting < levels)
    is_fit = jnp.where(_is(draw, Kind.EXCHANGE), is_unlike, layout.is_integer[None] & ~is_own)
    partner = jnp.argmax(jnp.where(is_fit, lots, -1), axis=1, keepdims=True).astype(jnp.int32)
    is_partner = (place == partner) & is_fit
    exchanges = _is(draw, Kind.EXCHANGE) & take_each(is_fit, partner)
    moved = jnp.where(exchanges & is_own, take_each(settings, partner), moved)
    moved = jnp.where(exchanges & is_partner, setting, moved)
    if Kind.STEP not in kinds:
        return moved

    exponent = (draw.reach.astype(dtype) + draw.luck.astype(dtype)) / _STRIDES
    stride = draw.sign.astype(dtype) * jnp.floor(jnp.maximum(own_levels / 2, 1) ** exponent)
    stride = jnp.where(setting == jnp.where(stride > 0, own_levels - 1, 0), -stride, stride)
    steps = jnp.where(is_own, stride, jnp.where(is_partner & _is(draw, Kind.TRANSFER), -stride, 0))
    stepped = jnp.clip(settings + steps, 0, levels - 1)
    return jnp.where(_is(draw, Kind.STEP, Kind.TRANSFER) & is_digit, stepped, moved)


def _with_new_reals(key: Array, layout: Layout, draw: Draw, settings: Array) -> Array:
    dtype = settings.dtype
    sigma = 0.5 * 0.1 ** (draw.reach.astype(dtype) + draw.luck.astype(dtype))
    is_moved = _is(draw, Kind.DRIFT) | (
        _is(draw, Kind.NUDGE) & (positions(settings) == draw.column)
    )
    steps = sigma * layout.scales[None] * random.normal(key, settings.shape, dtype)
    return jnp.where(is_moved, settings + steps, settings)


_FLOOR = 0.06  # the share of the trials that goes by no experience
_PRIOR = 0.7  # the gain that each family is credited with at the mean rate
_SLIGHT = 5  # temperatures, below which a change counts for less
_REMEMBERED, _LEAST_REMEMBERED = 0.2, 1000  # of a round, and in trials


def move_gains(changes: Array, odds: Array, temperature: Array) -> Array:
    """What each move was worth. One uphill counts too, as far as it may be taken."""
    sizes = jnp.abs(changes)
    weights = sizes / jnp.where(sizes > 0, sizes + _SLIGHT * temperature, 1)
    return (jnp.where(changes < 0, 2, odds) * weights).astype(jnp.float32)


def _normalized(values: Array, moves: Moves) -> Array:
    """Scaled so that orders, digits and reals each get a fixed share, as their rates differ."""
    is_alike = moves.groups[:, None] == moves.groups[None]
    roots = np.sqrt(np.bincount(moves.groups, moves.weights))
    shares = (roots / roots.sum())[moves.groups].astype(np.float32)
    return shares * values / jnp.where(is_alike, values[None], 0).sum(axis=1)


class Preferences(Struct):
    """An entry for each family; old gains and trials fade."""

    gains: Array
    trials: Array
    shares: Array  # of the trials

    @classmethod
    def first(cls, moves: Moves) -> "Preferences":
        """Before any trial."""
        shares = _normalized(jnp.asarray(moves.weights), moves)
        return cls(0 * shares, 0 * shares, shares)

    def after(self, moves: Moves, families: Array, gains: Array, length: Array) -> "Preferences":
        """After moves of these `families` had these `gains`, in a round of `length` steps."""
        is_own = families[:, None] == jnp.arange(len(self.shares), dtype=families.dtype)[None]
        kept = 1 - 1 / jnp.maximum(_REMEMBERED * length, max(_LEAST_REMEMBERED / len(gains), 2))
        gains = kept * self.gains + jnp.where(is_own, gains[:, None], 0).sum(axis=0)
        trials = kept * self.trials + is_own.sum(axis=0, dtype=jnp.float32)
        expected = trials * ((gains.sum() + 0.1) / (trials.sum() + 1))
        learnt = _normalized(((gains + _PRIOR) / (expected + _PRIOR)) ** 2 * moves.weights, moves)
        blind = _normalized(jnp.asarray(moves.weights + moves.weights.mean()), moves)
        return Preferences(gains, trials, (1 - _FLOOR) * learnt + _FLOOR * blind)

    def drawn(self, key: Array, count: int) -> Array:
        """A family for each of `count` trials."""
        ends = jnp.cumsum(self.shares)[None, :-1]
        return (random.uniform(key, (count, 1)) >= ends).sum(axis=1, dtype=jnp.int32)
