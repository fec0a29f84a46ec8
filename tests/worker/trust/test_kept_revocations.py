"""A revocation outlives its CA and the database: losing either never improves a verdict."""

import shutil

import pytest

from preservation.sandbox.samples import (
    add_document_timestamp,
    add_validation_data,
    blank_pdf,
    sign,
)
from tests.helpers.office import DAY, HOUR, spoil
from tests.worker.trust.test_watch import next_day, resting_on_the_tsa_alone


def files(store):
    return sorted((store / "revocations").glob("*/*.der"))


def silence(provider):
    provider.behaviour.ocsp_down = provider.behaviour.crl_down = True


def rebuild(office, expect=0):
    office.lose_database()
    return office.cli("rebuild", expect=expect).stdout


def verdicts(office):
    return {each.verdict for each in office.documents()}


def alerts(office):
    return {each["kind"]: each["severity"] for each in office.json("status")[0]["attention"]}


@pytest.fixture
def store(office):
    return office.folder / "store"


@pytest.fixture
def compromise(office, provider):
    """Revokes the only proof's TSA, has the archive find and seal that, and ends the CA."""
    resting_on_the_tsa_alone(office)

    def revoke(reason="key_compromise", whose="tsa"):
        provider.revoke(getattr(provider, whose), reason=reason)
        spare = office.sandbox.provider("second")
        office.configure(tsa=[{"url": spare.tsa_url, "name": "second"}])
        next_day(office)
        next_day(office)
        assert verdicts(office) == {"indeterminate"}
        silence(provider)

    return revoke


@pytest.mark.parametrize(
    ("reason", "whose"),
    [("key_compromise", "tsa"), ("certificate_hold", "tsa"), ("ca_compromise", "ca")],
)
def test_a_rebuild_knows_what_the_ca_no_longer_tells(office, compromise, reason, whose):
    compromise(reason, whose)
    kept = office.events("revocation", "kept")
    rebuild(office)
    assert verdicts(office) == {"indeterminate"}
    next_day(office)
    assert verdicts(office) == {"indeterminate"}
    assert len(office.events("revocation", "kept")) == len(kept)


def test_an_older_database_learns_of_it(office, compromise):
    restore = office.back_up_database()
    compromise()
    restore()
    assert verdicts(office) == {"passed"}
    office.run()
    assert verdicts(office) == {"indeterminate"}


def test_a_lost_file_is_critical_and_counts_again_when_it_is_back(office, store, compromise):
    compromise()
    shutil.move(store / "revocations", office.place / "away")
    assert "revocations/authorities" in rebuild(office, expect=1)
    assert alerts(office)["revocation_lost"] == "critical"
    assert not office.run().ok and "missing" in office.cli("verify", expect=1).stdout

    shutil.move(office.place / "away", store / "revocations")
    office.run()
    assert verdicts(office) == {"indeterminate"} and "revocation_lost" not in alerts(office)


@pytest.mark.parametrize("harm", [spoil, lambda file: file.unlink()], ids=["damaged", "missing"])
def test_its_loss_can_be_accepted(office, store, compromise, harm):
    compromise()
    for file in files(store):
        harm(file)
    rebuild(office, expect=1)
    said = office.cli("recover", "--accept-loss", "--reason", "no backup").stdout
    assert "revocations/authorities" in said and "revocation_lost" not in alerts(office)
    office.cli("verify")


def test_the_database_and_the_replica_each_repair_it(office, store, compromise):
    copy = office.place / "replica"
    copy.mkdir()
    office.configure(replica=str(copy))
    compromise()
    file = files(store)[0]
    sound = file.read_bytes()
    assert files(copy)[0].read_bytes() == sound

    spoil(file)
    assert "damaged" in office.cli("verify", expect=1).stdout
    office.cli("verify", "--repair")
    assert file.read_bytes() == sound

    for each in (file, files(copy)[0]):
        each.unlink()
    office.run()
    assert file.read_bytes() == files(copy)[0].read_bytes() == sound

    shutil.rmtree(store / "revocations")
    rebuild(office)
    assert verdicts(office) == {"indeterminate"} and file.read_bytes() == sound


def test_what_an_earlier_release_had_only_in_its_database_reaches_the_store(
    office, store, provider
):
    resting_on_the_tsa_alone(office)
    provider.revoke(provider.tsa)
    office.sql(
        "UPDATE watched_certificates SET revocation = :answer WHERE der = :der",
        answer=provider.ocsp_for(provider.tsa),
        der=provider.tsa.der,
    )
    silence(provider)
    office.run()
    rebuild(office)
    assert len(files(store)) == 1 and verdicts(office) == {"indeterminate"}


def signed_with_old_data(office, provider, reason):
    """The file clears its signer, who was revoked before anyone stamped it."""
    signer = provider.issue("Ann", life=20 * DAY)
    pdf = add_validation_data(sign(blank_pdf("x"), signer), provider, signer)
    office.wait(HOUR)
    provider.revoke(signer, reason=reason)
    office.wait(HOUR)
    office.add(add_document_timestamp(pdf, provider))
    office.wait(HOUR)
    office.run()
    assert verdicts(office) == {"indeterminate"}


@pytest.mark.parametrize("reason", ["key_compromise", "certificate_hold"])
def test_a_signers_revocation_is_kept_once_and_without_its_name(office, store, provider, reason):
    signed_with_old_data(office, provider, reason)
    next_day(office)
    [file] = files(store)
    assert file.parent.name == "signers" and b"Ann" not in file.read_bytes()
    silence(provider)
    office.wait(30 * DAY)
    rebuild(office)
    office.run()
    assert verdicts(office) == {"indeterminate"}


def test_the_end_of_a_hold_is_kept_too(office, store, provider):
    resting_on_the_tsa_alone(office)
    provider.revoke(provider.tsa, reason="certificate_hold")
    next_day(office)
    assert verdicts(office) == {"indeterminate"}
    del provider.revoked[provider.tsa.serial]
    for _ in range(2):
        next_day(office)
    assert verdicts(office) == {"passed"}
    silence(provider)
    rebuild(office)
    assert verdicts(office) == {"passed"}
