"""Which run of the suite a test belongs to, and which worker takes it.

Every test is in one run at least. `make test` has those that are not slow. The numerical ones run
with the real compiler on the newest JAX, and the other slow ones on the oldest JAX.
"""

import hashlib
from pathlib import Path

import pytest

NUMERICAL = (
    "algorithms/cma",
    "algorithms/differential",
    "algorithms/gaussian",
    "algorithms/gradient",
    "algorithms/local",
    "algorithms/surrogate/test_process",
    "core/evaluation/test_low_rank",
    "default/test_default",
    "kernels",
)
SLOW = (
    "algorithms",
    "core/evaluation/host/test_executors",
    "core/test_simulator",
    "default",
    "kernels/test_portable",
    "operators/test_initial",
    "released/test_manuals",
    "run/derivatives",
    "run/test_accelerators",
    "run/test_compiling",
    "run/test_devices",
    "run/test_meshes",
    "spaces/test_odd_bounds",
    "study/test_compare",
    "test_bbob",
    "test_gpu_benchmarks",
    "wrappers",
)
QUICK_ALL_THE_SAME = ("algorithms/differential", "default/test_choice")
QUICK_CONTRACTS = ("DE", "CMAES", "NSGA2")
# Long files whose tests share no programs, so that the workers may divide them.
DIVISIBLE = ("released/test_stored", "run/derivatives", "run/test_devices", "run/test_meshes")


def shuffled(items, seed):
    """The groups in an order of the seed's, so that a run which is cut short is a fair sample."""
    group = lambda item: item.get_closest_marker("xdist_group").args[0]
    return sorted(items, key=lambda item: hashlib.sha1(f"{seed} {group(item)}".encode()).digest())


def _group(item, path, algorithm):
    """Tests that share compiled programs go to one worker."""
    if path == "released/test_manuals.py":  # the forms that a program had in each release
        return item.name.partition(" of ")[0].replace("[", " ")
    is_alone = path.startswith(DIVISIBLE) and item.get_closest_marker("slow")
    return f"{path} {item.originalname if is_alone else algorithm}"


def mark(item):
    path = item.path.relative_to(Path(__file__).parent).as_posix()
    is_contract = path.startswith("test_contract") and hasattr(item, "callspec")
    algorithm = item.callspec.params["algorithm"] if is_contract else None
    if path.startswith(NUMERICAL) and "nnx" not in item.fixturenames:  # see that fixture
        item.add_marker(pytest.mark.numerical)
    is_in_a_slow_file = path.startswith(SLOW) and not path.startswith(QUICK_ALL_THE_SAME)
    if is_in_a_slow_file or (is_contract and algorithm not in QUICK_CONTRACTS):
        item.add_marker(pytest.mark.slow)
    item.add_marker(pytest.mark.xdist_group(_group(item, path, algorithm)))
