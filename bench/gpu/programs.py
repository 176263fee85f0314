"""Reads a program that XLA has compiled for a GPU."""

import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (.*?) ([a-z\-]+)\(")
_KERNELS = "fusion", "custom-call", "sort", "copy"


class Instruction(NamedTuple):
    shape: str
    operation: str
    text: str

    def callees(self, attribute):
        lists = re.findall(rf"{attribute}=(\{{[^}}]*\}}|%[\w.\-]+)", self.text)
        return re.findall(r"%([\w.\-]+)", " ".join(lists))


class Count(NamedTuple):
    kernels: float  # that are launched one after another
    waits: float  # for the condition of a branch, or of a turn of a loop of unknown length


class Program:
    def __init__(self, text):
        self.computations, own = {}, []
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%([\w.\-]+) .*\{$", line):
                own = self.computations["ENTRY" if header[1] else header[2]] = []
            elif found := _INSTRUCTION.match(line):
                own.append(Instruction(*found.groups(), line))

    def count(self, turns=None, name="ENTRY"):
        """A branch counts as its longest arm. A loop of unknown length takes `turns`, or one."""
        kernels = waits = 0
        for each in self.computations[name]:
            times, inner = 1, Count(each.operation in _KERNELS, 0)
            if each.operation == "call":
                inner = self.count(turns, *each.callees("to_apply"))
            elif each.operation == "conditional":
                inner = max(self.count(turns, arm) for arm in each.callees("_computations?"))
                waits += 1
            elif each.operation == "while":
                inner = self.count(turns, *each.callees("body"))
                if known := re.search(r"known_trip_count\W+n\W+(\d+)", each.text):
                    times = int(known[1])
                else:
                    label = re.search(r'(loop_\d+)\)*/while"', each.text)
                    times = turns[label[1]] if turns and label else 1
                    waits += max(times, 1)
            kernels, waits = kernels + times * inner.kernels, waits + times * inner.waits
        return Count(kernels, waits)

    def count_of_a_turn(self):
        """That of the outermost loop that has most kernels."""
        loops = (each for each in self.computations["ENTRY"] if each.operation == "while")
        return max(self.count(None, *each.callees("body")) for each in loops)

    def _all(self):
        return (each for own in self.computations.values() for each in own)

    def hazards(self):
        """What would give other answers on a GPU than on a CPU, or be slow there."""
        found = set()
        for each in self._all():
            is_product = each.operation == "dot" or re.search(r"__cublas\$(gemm|lt)", each.text)
            is_exact = re.search(r"operand_precision\W+highest\W+highest", each.text, re.I)
            if is_product and "f32" in each.shape and not is_exact:
                found.add("TF32")
            if "f64" in each.shape:
                found.add("float64")
            if each.operation == "scatter" and self._depends_on_the_order(each):
                found.add("a racing scatter")
        return sorted(found)

    def _depends_on_the_order(self, scatter):
        """Whether it may add floats in one place, whose rounding then differs from run to run."""
        combiner = self.computations[scatter.callees("to_apply")[0]]
        adds = any(each.operation in ("add", "multiply") for each in combiner)
        return adds and scatter.shape.startswith("f") and "unique_indices=true" not in scatter.text

    def copies(self, members):
        """How many copies it makes of matrices with a row for each member."""
        whole = re.compile(rf"\[{members},(?!1\])")
        return sum(own.operation == "copy" and bool(whole.search(own.shape)) for own in self._all())
