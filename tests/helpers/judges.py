"""Other people's tools, as judges of what we write."""

import hashlib
import re
import subprocess
from pathlib import Path

import pikepdf
from asn1crypto import cms, parser

PREFLIGHT_JARS = [
    f"/usr/share/java/{name}.jar"
    for name in (
        "preflight",
        "pdfbox2",
        "fontbox2",
        "xmpbox",
        "commons-logging",
        "javax.activation",
        "jaxb-api",
    )
]
BOUNCY_CASTLE = [f"/usr/share/java/{name}.jar" for name in ("bcpkix", "bcprov", "bcutil")]


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace")


def qpdf_complaints(path, password=""):
    result = run("qpdf", "--check", f"--password={password}", path)
    assert result.returncode in (0, 3), result.stderr
    return [line for line in result.stderr.splitlines() if line.startswith("WARNING")]


def pdfsig_valid(path):
    """How many signatures it finds valid. It cannot check time-stamps."""
    return run("pdfsig", "-nocert", path).stdout.count("Signature is Valid")


def drawn_by_poppler(pdf):
    command = ["pdftoppm", "-r", "36", "-cropbox", "-"]
    return subprocess.run(command, input=pdf, capture_output=True).stdout


def stamps_of(path):
    """Each document time-stamp's token and covered bytes, found without our own reader."""
    data = Path(path).read_bytes()
    with pikepdf.open(path) as pdf:
        values = [field.V for field in pdf.Root.AcroForm.Fields]
        ranges = [list(each.ByteRange) for each in values if each.SubFilter == "/ETSI.RFC3161"]
    for _, gap_start, gap_end, length in ranges:
        token = bytes.fromhex(data[gap_start + 1 : gap_end - 1].decode())
        yield token[: parser.peek(token)], data[:gap_start] + data[gap_end : gap_end + length]


def bouncy_castle_on(*pairs):
    """For each pair of a file and its evidence record, "accepted" or why it is not."""
    program = Path(__file__).with_name("Records.java")
    result = run("java", "-cp", ":".join(BOUNCY_CASTLE), program, *(f for p in pairs for f in p))
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def tokens_in(record):
    """By chain, found without our own reader."""

    def members(value):
        rest = parser.parse(value)[4]
        while rest:
            yield rest[: parser.peek(rest)]
            rest = rest[parser.peek(rest) :]

    *_, sequence = members(record)
    return [[list(members(stamp))[-1] for stamp in members(chain)] for chain in members(sequence)]


def openssl_accepts(token, data, anchors, scratch):
    """At the token's own time, since the test's clock is not the machine's.

    With None for `data`, the token's own imprint is taken.
    """
    info = cms.ContentInfo.load(token)["content"]["encap_content_info"]["content"].parsed
    name, imprint = info["message_imprint"].native.values()
    hashed = imprint if data is None else hashlib.new(name["algorithm"], data).digest()
    (scratch / "token.der").write_bytes(token)
    (scratch / "roots.pem").write_bytes(b"".join(each.read_bytes() for each in anchors.iterdir()))
    result = run(
        *("openssl", "ts", "-verify", "-digest", hashed.hex(), "-token_in"),
        *("-in", scratch / "token.der", "-CAfile", scratch / "roots.pem"),
        *("-attime", int(info["gen_time"].native.timestamp())),
    )
    return "Verification: OK" in result.stdout


def preflight_errors(path):
    main = "org.apache.pdfbox.preflight.Validator_A1b"
    result = run("java", "-cp", ":".join(PREFLIGHT_JARS), main, path)
    assert "PDF/A-1b file" in result.stdout, result.stdout + result.stderr
    return set(re.findall(r"^(\d[\d.]*) : ([^,]*)", result.stdout, re.MULTILINE))
