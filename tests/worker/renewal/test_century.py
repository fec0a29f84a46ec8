"""The main job: documents stay provable while everything that they first rested on expires."""

import hashlib

from preservation.sandbox.samples import write_samples
from tests.helpers import judges
from tests.helpers.office import HOUR, YEAR


def test_every_level_is_still_proved_after_a_hundred_years(office, need, tmp_path):
    need("openssl", "qpdf", "pdfsig")
    office.configure(fixity_period="1000y")
    samples = write_samples(office.sandbox)
    first_root = office.provider.root
    with office.open() as archive:
        archive.add(samples)
    office.wait(HOUR)
    office.settle()

    for _ in range(200):
        office.wait(YEAR / 2)
        assert office.states() <= {"protected", "due"}, (office.now, office.documents())
        if "due" in office.states():
            assert office.run().ok

    assert first_root.not_after < office.now
    documents = office.documents()
    assert len(documents) == 5
    assert office.tokens == sum(each.revisions - 1 for each in documents)
    for document in documents:
        assert (document.state, document.verdict, document.level) == (
            "protected",
            "passed",
            "B-LTA",
        )
        current = office.export(document.id)
        report = office.inspect(current)
        assert {each.verdict for each in report.signatures} == {"passed"}
        assert [each.warnings for each in report.signatures[:-1]] == [[]] * (
            len(report.signatures) - 1
        )
        assert report.protected_until == document.protected_until > office.now
        assert office.inspect(samples / document.name).verdict == "indeterminate"

        parts = sorted(office.parts(document.id).glob("*[ef]"))
        assert parts[0].read_bytes() == (samples / document.name).read_bytes()
        with office.open() as archive:
            for revision in archive.document(document.id).revisions:
                archive.export(
                    document.id, tmp_path / "out.pdf", revision=revision.number, overwrite=True
                )
                expected = b"".join(each.read_bytes() for each in parts[: revision.number + 1])
                assert (tmp_path / "out.pdf").read_bytes() == expected
                assert hashlib.sha256(expected).hexdigest() == revision.sha256

        stamps = list(judges.stamps_of(current))
        assert len(stamps) >= 30
        for token, data in stamps:
            assert judges.openssl_accepts(token, data, office.sandbox.anchors, tmp_path)
        assert not judges.openssl_accepts(token, data + b" ", office.sandbox.anchors, tmp_path)
        assert judges.qpdf_complaints(current) == []
        assert judges.pdfsig_valid(current) == (2 if document.name == "lease.pdf" else 1)
