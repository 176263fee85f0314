"""The tools for a GPU, as far as they run without one."""

import os
import re
import sys
import time

import pytest

from bench.gpu import answers, check, forms
from bench.gpu.programs import Program
from tests.helpers import ALGORITHMS, FOR_FRONTS, ROOT

TEXT = """
%add (a: f32[], b: f32[]) -> f32[] {
  ROOT %sum = f32[] add(%a, %b)
}
%short (a: f32[4]) -> f32[4] {
  ROOT %c = f32[8,3]{1,0} copy(%a)
}
%long (a: f32[4]) -> f32[4] {
  %s = f32[4]{0} sort(%a), to_apply=%add
  ROOT %f = (f32[4]{0}, s32[]) fusion(%s), kind=kLoop, calls=%fused
}
%fused (a: f32[4]) -> f32[4] {
  %d = f32[4,4]{1,0} dot(%a, %a), operand_precision={highest,highest}
  ROOT %s = f32[4]{0} scatter(%a, %i, %a), to_apply=%add
}
ENTRY %main (a: f32[4]) -> f32[4] {
  %w = f32[4]{0} while(%a), condition=%c, body=%long, backend_config={"known_trip_count":{"n":"5"}}
  %u = f32[4]{0} while(%w), condition=%c, body=%short, metadata={op_name="jit(f)/loop_0/while"}
  ROOT %b = f32[4]{0} conditional(%i, %u, %u), branch_computations={%short, %long}
}
"""


def test_loops_count_by_their_turns_and_branches_by_their_longest_arm():
    program = Program(TEXT)
    assert program.count() == (5 * 2 + 1 + 2, 2) and program.count({"loop_0": 7}) == (19, 8)
    assert program.copies(8) == 1 and program.hazards() == ["a racing scatter"]
    sloppy = TEXT.replace(", operand_precision={highest,highest}", "").replace("s32", "f64")
    assert Program(sloppy).hazards() == ["TF32", "a racing scatter", "float64"]


def checked(monkeypatch, report, *arguments):
    """The exit code, and the rows of the report."""
    monkeypatch.setattr(sys, "argv", ["check", *arguments, "--output", str(report)])
    with pytest.raises(SystemExit) as ending:
        check.main()
    lines = report.read_text().splitlines() if report.exists() else []
    return ending.value.code, [line.split(" | ") for line in lines if line.startswith("| ")]


def test_the_check_needs_a_gpu_unless_it_is_small(monkeypatch, tmp_path):
    code, rows = checked(monkeypatch, tmp_path / "report.md", "times")
    assert "no GPU" in code and not rows
    only = "--only", "PSO: 1 runs of 8,192", "Cuckoo", "sorting.ranks"
    code, rows = checked(monkeypatch, tmp_path / "report.md", "--small", *only)
    assert code == 0 and [row[1] for row in rows] == ["Outcome", "ok"] * 3
    assert all(float(row[3].strip(" |")) > 0 for row in rows[1::2])


def test_cases_past_the_time_of_a_part_are_listed(monkeypatch, tmp_path):
    code, rows = checked(monkeypatch, tmp_path / "report.md", "forms", "--small", "--seconds", "0")
    assert code == 1 and [row[1][:7] for row in rows[1:]] == ["NOT RUN"] * len(forms.CASES)


def test_a_case_that_fails_crashes_or_hangs_ends_no_other():
    worker = check.Worker(on_the_cpu=True)
    try:
        assert check.attempt([(worker, bytearray, 2**60)], 60) == "FAILED: out of memory"
        assert "FAILED: TerminatedWorkerError" in check.attempt([(worker, os._exit, 1)], 60)
        assert check.attempt([(worker, time.sleep, 600)], 0.5) == "FAILED: out of time"
        assert check.attempt([(worker, abs, -2)], 60) == [2]
    finally:
        worker.close()


def test_a_device_that_finds_less_than_the_cpu_fails():
    assert answers.beside_the_cpu([1.0, 2.5, 9.0], [1.0, 1.5, 2.0]) == (2.5, 1.5)
    with pytest.raises(AssertionError, match="worse than on the CPU"):
        answers.beside_the_cpu([1.0, 3.5, 9.0], [1.0, 1.5, 2.0])


def test_every_algorithm_and_every_form_has_a_case():
    assert {name for name in ALGORITHMS | FOR_FRONTS if name[0].isupper()} <= set(answers.CASES)
    call = re.compile(r"^(?!def|    return lax).*\bplatform_dependent[(,]", re.MULTILINE)
    modules = [p.stem for p in ROOT.glob("evojax_pop/**/*.py") for _ in call.findall(p.read_text())]
    modules.remove("linalg")  # weighted_moments offers one form against two of the CPU's
    assert sorted(modules) == sorted(form.partition(".")[0] for form in forms.FORMS)
