"""The tools for a GPU, as far as they run without one."""

import sys

import pytest

from bench.gpu import times
from bench.gpu.programs import Program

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


def test_the_timing_needs_a_gpu_unless_it_is_small(monkeypatch, tmp_path):
    table = tmp_path / "table.md"
    monkeypatch.setattr(sys, "argv", ["times", "--algorithms", "PSO", "--output", str(table)])
    with pytest.raises(SystemExit, match="no GPU"):
        times.main()
    sys.argv.append("--small")
    times.main()
    machine, *_, swarm, model = table.read_text().splitlines()
    assert machine.startswith("cpu: ") and "PSO" in swarm and "LowRankES" in model
    assert all(float(row.split("|")[-2]) > 0 for row in (swarm, model))
