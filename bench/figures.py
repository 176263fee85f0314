"""Draw the manual's pictures from the saved results: python -m bench.figures"""

import json
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from bench.common import timing
from bench.quality import coco

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def draw_speed(ax):
    rows = json.loads((timing.RESULTS / "speed-grid.json").read_text())["rows"]
    names = list(dict.fromkeys(row["algorithm"] for row in rows))
    for place, shape in enumerate(dict.fromkeys(tuple(row["shape"]) for row in rows)):
        gains = [
            row["evosax"]["us"] / row["ours"]["us"] for row in rows if tuple(row["shape"]) == shape
        ]
        label = "{} x {} x {}".format(*shape[:3])
        ax.bar(
            np.arange(len(names)) + 0.27 * (place - 1), np.subtract(gains, 1), 0.27, 1, label=label
        )
    ax.set(yscale="log", ylabel="evosax's time over ours", title="Speed on a 2-core CPU")
    ax.set_xticks(range(len(names)), names, rotation=35)
    ax.set_yticks(ticks := [1, 2, 5, 10, 20, 50], map(str, ticks))
    ax.legend(title="runs x population x dimension")


def draw_coco(ax, dimension):
    for name in coco.SOLVERS:
        if (path := coco.RESULTS / f"{name}-{dimension}d.json").exists():
            share = np.mean(json.loads(path.read_text())["targets_reached"], axis=(0, 1)) / len(
                coco.TARGETS
            )
            ax.plot(coco.BUDGETS, share, label=name, linewidth=2.5 if name == "evojax_pop" else 1.2)
    ax.set(xscale="log", xlabel="evaluations per dimension", ylabel="share of targets reached")
    ax.set(title=f"COCO bbob, {dimension}-D", ylim=(0, 1), xlim=(10, 1e4))
    ax.grid(alpha=0.3)
    ax.legend()


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    draw_speed(left)
    draw_coco(right, 10)
    figure.savefig(IMAGES / "headline.png", dpi=90)
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for ax, dimension in zip(axes, (5, 10, 20), strict=True):
        draw_coco(ax, dimension)
    figure.savefig(IMAGES / "coco.png", dpi=85)
