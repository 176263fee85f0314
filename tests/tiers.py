"""Which run of the suite a test belongs to, and which worker takes it.

Every test is in one run at least. `make test` has those that are not slow. The numerical ones run
with the real compiler on the newest JAX, and the other slow ones on the oldest JAX.
With SAMPLED=1 in the environment, some long tests run only a part of their cases.
"""

import collections
import os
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
    "default",
    "operators/test_initial",
    "released/test_manuals",
    "run/derivatives",
    "run/test_devices",
    "run/test_meshes",
    "wrappers",
)
QUICK_ALL_THE_SAME = ("algorithms/differential", "default/test_choice")
QUICK_CONTRACTS = ("DE", "CMAES", "NSGA2")
# Long files whose tests share no programs, so that the workers may divide them.
DIVISIBLE = ("released/test_stored", "run/derivatives", "run/test_devices", "run/test_meshes")
# Long tests whose cases go through the same code, each with the stride of its sample.
STRIDES = {
    "test_a_checkpoint_resumes_with_its_history_whole": 2,
    "test_a_mesh_gives_the_one_device_run": 2,
    "test_a_program_runs": 3,  # of those that today's manual no longer has
    "test_a_small_space_is_used_up_without_a_repeat": 2,
    "test_an_equality_in_large_units": 2,
    "test_any_population_works_with_any_directions": 2,
    "test_finds_both_ends_in_a_discrete_space_without_copies": 3,
    "test_it_combines_with_keys_args_aux_and_constraints": 2,
    "test_it_solves_rosenbrock_at_any_width": 2,
    "test_pinned_variables_of_every_kind_keep_their_values": 2,
    "test_starts_and_stopping_rules_work_for_every_algorithm": 3,
    "test_the_default_comes_close_to_milp": 2,
    "test_the_last_population_is_as_good_as_pymoos": 2,
}


def sampled(items):
    """The tests that this run takes."""
    seen = collections.Counter()

    def is_taken(item):
        if not item.get_closest_marker("slow") or " of today]" in item.name:
            return True
        seen[own := (item.path, item.originalname)] += 1
        return (seen[own] - 1) % STRIDES.get(item.originalname, 1) == 0

    return list(filter(is_taken, items)) if os.environ.get("SAMPLED") == "1" else items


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
    if path.startswith(NUMERICAL):
        item.add_marker(pytest.mark.numerical)
    is_in_a_slow_file = path.startswith(SLOW) and not path.startswith(QUICK_ALL_THE_SAME)
    if is_in_a_slow_file or (is_contract and algorithm not in QUICK_CONTRACTS):
        item.add_marker(pytest.mark.slow)
    item.add_marker(pytest.mark.xdist_group(_group(item, path, algorithm)))
