"""Changes a PDF in place, or writes one of its objects anew in a well-formed update."""

import re
from contextlib import suppress
from pathlib import Path
from random import Random

from fuzzing.harness import ByteMutator
from fuzzing.text_mutator import mutate_text
from preservation.formats import pdf
from tests.helpers.raw_pdf import stream, written

_OBJECT = re.compile(rb"(\d{1,6}) 0 obj\n(.{1,2000}?)\nendobj", re.DOTALL)
_STREAM = re.compile(rb"<< /Length \d+ (.*?) >>\nstream\n(.*)\nendstream", re.DOTALL)
# Every name that our code looks for, since a fuzzer cannot guess the key of a dictionary.
_SOURCE = b"".join(each.read_bytes() for each in Path(pdf.__file__).parent.rglob("*.py"))
_NAMES = sorted(set(re.findall(rb'[" ](/[A-Z]\w*)', _SOURCE)))


def mutate_pdf(data: bytes, chance: Random, mutate_bytes: ByteMutator) -> bytes:
    objects = _OBJECT.findall(data)
    if objects and chance.random() < 0.6:
        number, body = chance.choice(objects)
        with suppress(ValueError):  # a /Size that is no number any more
            return bytes(written({int(number): _changed(body, chance, mutate_bytes)}, data))
    return mutate_text(data, chance, mutate_bytes)


def _changed(body: bytes, chance: Random, mutate_bytes: ByteMutator) -> bytes:
    if (parts := _STREAM.fullmatch(body)) and chance.random() < 0.5:
        return bytes(stream(mutate_text(parts[2], chance, mutate_bytes), parts[1]))
    ends = [each.start() for each in re.finditer(rb">>", body)]
    if ends and chance.random() < 0.5:
        at = chance.choice(ends)
        return b"%b %b %b %b" % (body[:at], chance.choice(_NAMES), _value(chance), body[at:])
    return mutate_text(body, chance, mutate_bytes)


def _value(chance: Random) -> bytes:
    name, reference = chance.choice(_NAMES), b"%d 0 R" % chance.randrange(1, 20)
    plain = chance.choice([name, reference, b"1", b"-1.5", b"(text)", b"true", b"null"])
    return chance.choice([plain, b"[%b]" % plain, b"<< %b %b >>" % (chance.choice(_NAMES), plain)])
