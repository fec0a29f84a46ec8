"""Our parsers under seeded mutations, and the stated limits."""

import io
import random
import zlib
from contextlib import suppress

import pikepdf
import pytest

from preservation import PreservationError
from preservation.archive.trust.policies import shipped
from preservation.basics import hashing
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.formats import cms
from preservation.formats.algorithm_policy import read_policy
from preservation.sandbox.samples import blank_pdf, local_token, signed_pdf
from preservation.x509.certificate import read_certificate
from preservation.x509.revocation import read_crl, read_ocsp, statement


def mutations(data, count, where=None):
    chance = random.Random(1)
    for _ in range(count):
        changed, at = bytearray(data), chance.choice(where or range(len(data)))
        match chance.randrange(4):
            case 0:
                changed[at] ^= 1 << chance.randrange(8)
            case 1:
                changed[at] = chance.choice(b"\x00\x80\xff09/[<(-")
            case 2:
                del changed[at : at + chance.randrange(1, 9)]
            case 3:
                changed[at:at] = data[chance.randrange(len(data)) :][:8]
        if changed != data:
            yield bytes(changed)


def test_a_mutated_pdf_is_refused_or_judged_and_never_passes_unchanged_in_meaning(office):
    pdf = signed_pdf(office.sandbox, "B-LTA", "x")
    [signature, _] = office.inspect(pdf).signatures
    structure = [at for at in range(len(pdf)) if pdf[at : at + 8].strip(b"0123456789ABCDEFabcdef")]
    judged = 0
    for mutant in mutations(pdf, 500, structure):
        with suppress(PreservationError):
            report = office.inspect(mutant)
            judged += 1
            if mutant[: signature.end] != pdf[: signature.end]:
                assert report.verdict != "passed"
    assert judged > 250


def test_a_mutated_token_never_raises_or_says_another_time(provider):
    token = local_token(provider, b"data")
    sound = cms.read_token(token, lambda name: hashing.digest(name, b"data"))
    for mutant in mutations(token, 1500):
        read = cms.read_token(mutant, lambda name: hashing.digest(name, b"data"))
        assert read.signed.fault or (read.time, read.serial, read.signed.signer) == (
            sound.time,
            sound.serial,
            sound.signed.signer,
        )


@pytest.mark.parametrize("kind", ["certificate", "ocsp", "crl", "policy"])
def test_other_mutated_input_is_read_or_refused(provider, kind):
    provider.revoke(provider.tsa)
    about, issuer = read_certificate(provider.tsa.der), read_certificate(provider.ca.der)
    read, data = {
        "certificate": (read_certificate, provider.tsa.der),
        "ocsp": (
            lambda data: statement(read_ocsp(data), about, issuer),
            provider.ocsp_for(provider.tsa),
        ),
        "crl": (lambda data: statement(read_crl(data), about, issuer), provider.crl(provider.ca)),
        "policy": (read_policy, shipped("default")),
    }[kind]
    refused = 0
    for mutant in mutations(data, 1000):
        try:
            read(mutant)
        except PreservationError:
            refused += 1
    assert 100 < refused < 1000


def too_many_signatures(pdf):
    field = b"<< /FT /Sig /T (s) /V << /Contents <00> /ByteRange [0 1 2 %d] >> >>"
    pdf.Root.AcroForm = pikepdf.Dictionary(
        Fields=[pikepdf.Object.parse(field % n) for n in range(1001)]
    )


def deep_fields(pdf):
    node = pikepdf.Dictionary(T="leaf")
    for _ in range(150):
        node = pdf.make_indirect(pikepdf.Dictionary(T="branch", Kids=[node]))
    pdf.Root.AcroForm = pikepdf.Dictionary(Fields=[node])


def inflating_dss(pdf):
    squeezer = zlib.compressobj(1)
    bomb = b"".join(squeezer.compress(bytes(1 << 20)) for _ in range(300)) + squeezer.flush()
    pdf.Root.DSS = pikepdf.Dictionary(CRLs=[pdf.make_stream(bomb, Filter=pikepdf.Name.FlateDecode)])


@pytest.mark.parametrize("excess", [too_many_signatures, deep_fields, inflating_dss])
def test_beyond_a_limit_comes_a_clear_refusal(office, excess):
    with pikepdf.open(io.BytesIO(blank_pdf("x"))) as pdf:
        excess(pdf)
        pdf.save(office.files / "excess.pdf")
    assert "the limit" in office.cli("add", office.files, expect=1).stderr


def test_a_file_beyond_the_size_limit_is_refused_unread(office):
    with (office.files / "huge.pdf").open("wb") as sparse:
        sparse.truncate(1 << 40)
    assert "larger than 8 GiB" in office.cli("add", office.files, expect=1).stderr


def test_a_large_file_that_changes_while_it_is_copied_is_not_stored(office):
    file = office.write("large.pdf", bytes(5_000_000))
    content = Content.of(file)
    content.sha256()
    with file.open("r+b") as writer:
        writer.write(b"x")
    with office.repository() as repository:
        with pytest.raises(UnreadableError, match="changed while"):
            repository.store.create("large", content.unchanged_chunks())
        assert repository.store.get("large") is None


def test_cycles_and_long_chains_are_no_trouble(office):
    with pikepdf.open(io.BytesIO(blank_pdf("x"))) as pdf:
        first = last = pdf.make_indirect(pikepdf.Dictionary())
        for _ in range(5000):
            last = pdf.make_indirect(pikepdf.Dictionary(Next=last))
        first.Next = pdf.Root.Outlines = last
        pdf.Root.AcroForm = pikepdf.Dictionary(Fields=[first])
        first.Kids = [first]
        pdf.save(output := io.BytesIO())
    office.add(output.getvalue(), allow_unsigned=True)
    assert office.run().renewed == 1
