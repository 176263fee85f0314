"""Which tests are quick, which get the real compiler or the oldest JAX, and who takes them."""

from pathlib import Path

import pytest

NUMERICAL = ("algorithms/cma", "algorithms/local", "default/test_default", "kernels")
SLOW = (
    "algorithms",
    "core/evaluation/host/test_executors",
    "core/test_simulator",
    "default",
    "kernels/test_portable",
    "operators/test_initial",
    "run/derivatives",
    "run/test_accelerators",
    "run/test_compiling",
    "run/test_devices",
    "run/test_meshes",
    "run/test_split_weights",
    "spaces/test_odd_bounds",
    "storage/test_larger_budgets",
    "study/test_compare",
    "test_bbob",
    "test_gpu_benchmarks",
    "test_manual",
    "tuning/test_resuming",
    "wrappers/test_wrappers",
)
QUICK_ALL_THE_SAME = ("algorithms/differential", "default/test_choice")
QUICK_CONTRACTS = ("DE", "CMAES", "NSGA2")
REAL_CONTRACTS = (*QUICK_CONTRACTS, "OpenES", "Surrogate", "default")  # with the real compiler
# What the oldest JAX runs, of the quick tests.
OLDEST = (
    "kernels",
    "released",
    "run/test_minimize",
    "storage/test_checkpoints",
    "test_contract.py",
)
# Long files whose tests share no programs, so that the workers may divide them.
DIVISIBLE = ("run/derivatives", "run/test_devices", "run/test_meshes", "test_manual")


def mark(item):
    path = item.path.relative_to(Path(__file__).parent).as_posix()
    is_contract = path.startswith("test_contract") and hasattr(item, "callspec")
    algorithm = item.callspec.params["algorithm"] if is_contract else None
    if "nnx" in item.fixturenames:
        item.add_marker(pytest.mark.nnx)
    if path.startswith(NUMERICAL) or algorithm in REAL_CONTRACTS:
        item.add_marker(pytest.mark.numerical)
    is_in_a_slow_file = path.startswith(SLOW) and not path.startswith(QUICK_ALL_THE_SAME)
    if is_in_a_slow_file or (is_contract and algorithm not in QUICK_CONTRACTS):
        item.add_marker(pytest.mark.slow)
    if path.startswith(OLDEST) and not item.get_closest_marker("slow"):
        item.add_marker(pytest.mark.oldest)
    # Tests that share compiled programs go to one worker.
    group = item.originalname if path.startswith(DIVISIBLE) else algorithm
    item.add_marker(pytest.mark.xdist_group(f"{path} {group}"))
