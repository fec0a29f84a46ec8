"""Changes one word of JSON or PDF, passing over the long runs of hex and base64 between."""

import re
from random import Random

from fuzzing.harness import ByteMutator

_WORD = re.compile(
    rb'"[^"\n]{0,40}"|\([^()]{0,40}\)|\[[^][]{0,60}\]|\d{1,9} \d R|(?<![\w+])[/-]?[\w.]{1,24}(?![\w+])'
)
_EDGES = [
    *(b"0", b"-1", b"1.5", b"1e999", b"2147483648", b"9" * 20, b"9" * 400, b"9" * 5000),
    *(b"null", b"true", b"[]", b"[[]]", b"[" * 2000, b"{}", b'""', b"()", b"<<>>", b"/"),
]


def mutate_text(data: bytes, chance: Random, mutate_bytes: ByteMutator) -> bytes:
    words = list(_WORD.finditer(data))
    if not words or chance.random() < 0.15:
        return mutate_bytes(data)
    word, other = chance.choice(words), chance.choice(words)[0]
    match chance.randrange(6):
        case 0:
            new = chance.choice(_EDGES)
        case 1:
            new = b""
        case 2:
            new = other
        case 3:
            new = chance.choice([each[0] for each in words if each[0][-1:] == word[0][-1:]])
        case _:
            new = mutate_bytes(word[0])
    # A shorter word is padded, so that offsets into the file still hold.
    return data[: word.start()] + new.ljust(len(word[0])) + data[word.end() :]
