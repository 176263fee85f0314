"""Tasks for tuners, each a space and a function from stacked settings to whole learning curves.

Lower is better. A result is judged by its place among random settings.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import evojax_pop as ep

RANDOM_SETTINGS = 20_000


class Range(NamedTuple):
    low: float
    high: float
    log: bool = False
    whole: bool = False

    def sample(self, random, count):
        ends = np.array([self.low - self.whole / 2, self.high + self.whole / 2])
        values = np.exp(random.uniform(*np.log(ends), count)) if self.log else None
        values = random.uniform(*ends, count) if values is None else values
        return values.round() if self.whole else values

    def share(self, values):
        """How far along the range they lie."""
        scale = np.log if self.log else np.asarray
        return (scale(values) - scale(self.low)) / (scale(self.high) - scale(self.low))


def space_of(ranges):
    kind = lambda own: ep.Integer if own.whole else ep.Box
    return {name: kind(own)(own.low, own.high, log=own.log) for name, own in ranges.items()}


def random_settings(ranges, count):
    random = np.random.default_rng(0)
    return {name: own.sample(random, count) for name, own in ranges.items()}


@dataclasses.dataclass
class Task:
    ranges: dict[str, Range]
    rounds: int
    score: Callable  # of the settings and the round, which broadcast

    @functools.cached_property
    def _random_finals(self):
        return np.sort(self.score(random_settings(self.ranges, RANDOM_SETTINGS), self.rounds))

    def curve(self, settings):
        return self.score(settings, np.arange(1, self.rounds + 1))

    def place(self, score):
        return 1 + int(np.searchsorted(self._random_finals, score))


class Table(Task):
    """Recorded `curves` of random settings, which is looked up at the nearest of those."""

    def __init__(self, ranges, curves):
        self.ranges, self.rounds, self.curves = ranges, curves.shape[1], curves
        self.shares = self._shares(random_settings(ranges, len(curves))).T
        self._random_finals = np.sort(curves[:, -1])

    def _shares(self, settings):
        return np.array([own.share(settings[name]) for name, own in self.ranges.items()])

    def curve(self, settings):
        return self.curves[((self.shares - self._shares(settings)) ** 2).sum(axis=1).argmin()]


LCBENCH = {
    "batch": Range(16, 512, log=True, whole=True),
    "rate": Range(1e-4, 0.1, log=True),
    "momentum": Range(0.1, 0.99),
    "decay": Range(1e-5, 0.1),
    "layers": Range(1, 5, whole=True),
    "units": Range(64, 1024, log=True, whole=True),
    "dropout": Range(0, 1),
}


def lcbench(path, numbers):
    """Tasks of YAHPO Gym's surrogate of LCBench, whose `model.onnx` is at `path`."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)

    def score(number, settings, epoch):
        columns = np.broadcast_arrays(epoch, *(settings[name] for name in LCBENCH))
        rows = np.column_stack(columns).astype(np.float32)
        inputs = {"x_cat": np.full((len(rows), 1), number, np.int32), "x_cont": rows}
        return -session.run(None, inputs)[0][:, 1].astype(float)

    return [Task(LCBENCH, 52, functools.partial(score, number)) for number in numbers]


def _rate_and_others(seed, others):
    """The ranges, and a misfit in the other settings that shows from the first round on."""
    centers = np.random.default_rng(seed).uniform(0.2, 0.8, others)
    ranges = {"rate": Range(1e-3, 1, log=True)} | {f"x{i}": Range(0, 1) for i in range(others)}
    return ranges, lambda p: sum((p[f"x{i}"] - center) ** 2 for i, center in enumerate(centers))


def noise_floor(seed, others, rounds):
    """High rates fall fast, to a floor that is higher too."""
    (ranges, misfit), speed = _rate_and_others(seed, others), 2.0 + seed % 3

    def score(p, epoch):
        return np.exp(-speed * p["rate"] * epoch) + 0.5 * p["rate"] ** 0.5 + 0.3 * misfit(p)

    return Task(ranges, rounds, score)


def overfitting(seed, others, rounds):
    """The loss turns upward once the rate times the rounds is large."""
    (ranges, misfit), turn = _rate_and_others(seed, others), 0.5 + seed % 3 / 2

    def score(p, epoch):
        way = p["rate"] * epoch / turn
        return 1 / (1 + 4 * way) + 0.2 * np.log1p(way) + 0.3 * misfit(p)

    return Task(ranges, rounds, score)


def late_bloomers(seed, others, rounds):
    """The better a rate ends, the more slowly it starts, and the curves cross only halfway."""
    (ranges, misfit), best = _rate_and_others(seed, others), -2.3 + 0.3 * (seed % 3)

    def score(p, epoch):
        level, share = np.log10(p["rate"]), epoch / rounds
        return share * 0.3 * (level - best) ** 2 - (1 - share) * 0.5 * level + 0.5 * misfit(p)

    return Task(ranges, rounds, score)
