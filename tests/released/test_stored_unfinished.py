"""Tuning, a study and a broken batch, as a release stored them, open whole and go on."""

import pickle
import shutil

import numpy as np
import pytest

import evojax_pop as ep
from tests.fixtures import unfinished
from tests.fixtures.unfinished import BUDGET, FINISHED_CALLS, ROUNDS, STOPPED_AT, TUNINGS


@pytest.fixture(params=unfinished.RELEASES)
def folder(request, tmp_path):
    return shutil.copytree(unfinished.folder(request.param), tmp_path / "stored")


@pytest.fixture
def pickled(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", TUNINGS)
def test_a_pickled_result_of_tuning_is_whole(name, pickled):
    result = pickled[name]
    assert STOPPED_AT <= result.nfev == sum(row["rounds"] for row in result.trials()) < BUDGET
    np.testing.assert_allclose(result.fun, np.mean(result.model["weights"] ** 2), rtol=1e-6)
    assert result.x["rate"] == result.schedule["rate"][-1] and result.message in repr(result)


def test_pickled_methods_are_whole(pickled):
    assert list(map(repr, pickled["methods"])) == [repr(ep.Halving(parallel=2)), repr(ep.PBT(8))]


@pytest.mark.slow
@pytest.mark.parametrize("name", TUNINGS)
def test_tuning_goes_on_with_its_curves_whole(name, folder, pickled):
    stored, counts = pickled[name], []
    note = lambda result: counts.append(int(result.nfev))
    result = unfinished.tune(name, checkpoint=folder / f"{name}.safetensors", callback=note)
    assert stored.nfev < counts[0] and result.nfev <= BUDGET and result.success
    known = np.nonzero(np.isfinite(stored.curves))
    np.testing.assert_array_equal(result.curves[known], stored.curves[known])
    assert result.fun == result.curves[result.winner, ROUNDS - 1] < stored.fun


def test_a_study_makes_no_stored_run_again(folder, pickled, monkeypatch):
    monkeypatch.setattr(unfinished.cases, "host_sphere", lambda x: pytest.fail("It ran again."))
    stored, study = pickled["study"], unfinished.compare(2, folder / "study.safetensors")
    assert stored.fun.shape == (2, 2, 2) and np.isfinite(stored.runtime[0]).any()
    np.testing.assert_equal(study.table(), stored.table())
    assert study.ranking == stored.ranking and repr(study) == repr(stored)


@pytest.mark.slow
def test_a_study_takes_further_seeds(folder, pickled):
    study = unfinished.compare(3, folder / "study.safetensors")
    np.testing.assert_array_equal(study.fun[..., :2], pickled["study"].fun)
    assert np.isfinite(study.fun[..., 2]).all()


def test_a_broken_batch_repeats_no_finished_call(folder, pickled):
    calls = pickled["calls"]
    assert len(calls) == FINISHED_CALLS
    result = unfinished.simulate(calls, folder / "batch.safetensors")
    np.testing.assert_array_equal([row["x"] for row in result.trials()], calls)
    assert len(calls) == result.nfev == 24
    np.testing.assert_array_equal(result.aux["x"], result.x)
