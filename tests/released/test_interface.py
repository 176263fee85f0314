"""A program written against any release keeps working."""

import json

import pytest

from tests.released import interface

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call that suited the parameters `old` may not suit `new`."""
    now = {name: rest for name, *rest in new}
    for place, (name, kind, *default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind in POSITIONAL and [name, kind] not in [p[:2] for p in new[place : place + 1]]:
            yield f"{name} has moved"
        elif default and now[name][1:] != default:
            yield f"the default of {name} has changed"
    before = {name for name, *_ in old}
    for name, (kind, *default) in now.items():
        if name not in before and not default and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("path", sorted(interface.FOLDER.glob("*.json")), ids=lambda p: p.stem)
def test_every_released_name_and_parameter_is_still_there(path):
    current, faults = interface.describe(), []
    for name, released in json.loads(path.read_text()).items():
        if isinstance(released, list) and isinstance(current.get(name), list):
            faults += [f"{name}: {fault}" for fault in breaks(released, current[name])]
        elif current.get(name) != released:
            faults.append(f"{name} was {released}, and is {current.get(name)}")
    assert not faults


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, d=0, *, c=2, e=3: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, e: 0, True),
    ],
)
def test_the_comparison_notices_each_kind_of_break(new, is_broken):
    old = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert any(breaks(old, interface.parameters(new))) == is_broken
