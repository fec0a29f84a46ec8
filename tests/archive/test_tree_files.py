"""A tree's first line is read before its checksum, so any damage in it must be told as damage."""

import re
from datetime import UTC, datetime

import pytest

from preservation.archive.evidence_records.tree_file import (
    DamagedTreeError,
    NewTree,
    TreeFile,
    TreeLeaf,
)
from preservation.basics.content import Content

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("key", "value"),
    [
        (b"hash", b'"sha257"'),
        (b"time", b'"2027-01-10T09:00:00"'),
        (b"leaves", b"1e999"),
        (b"leaves", b"0"),
        (b"leaves", b"9" * 20),
        pytest.param(b"renewal", b"[" * 100_000, id="nested"),
    ],
)
def test_a_damaged_header_is_told_as_damage(key, value):
    tree = NewTree("sha256", [TreeLeaf("000001", "", bytes(32))], {})
    sound = b"".join(tree.encode(b"token", datetime(2027, 1, 10, 9, tzinfo=UTC)))
    assert TreeFile(1, Content.of(sound)).is_sound()
    damaged = re.sub(rb'(?<="%b": )[^,]+' % key, value, sound)
    with pytest.raises(DamagedTreeError, match="verify --repair"):
        TreeFile(1, Content.of(damaged))
