"""Several TSAs, their limits, the daily watch, and changes of trust."""

import ssl
from datetime import UTC, datetime
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from preservation.archive.documents import schedule
from preservation.sandbox.certificates import Profile, issue
from preservation.sandbox.samples import blank_pdf, sign
from preservation.sandbox.tokens import TsaFault
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.servers import forward, serving

pytestmark = [pytest.mark.both_databases, pytest.mark.worker_processes]


@pytest.fixture
def second(office, provider):
    second = office.sandbox.provider("second")
    office.configure(
        tsa=[{"url": provider.tsa_url, "name": "first"}, {"url": second.tsa_url, "name": "second"}]
    )
    return second


def last_tsas(office):
    return [office.detail(each.id).revisions[-1].tsa for each in office.documents()]


def test_the_next_tsa_steps_in_and_a_failing_one_is_not_asked_for_each_document(
    office, provider, second
):
    office.add_samples(20)
    provider.behaviour.tsa_fault = TsaFault.DOWN
    assert office.run().ok
    assert set(last_tsas(office)) == {"second"}
    [(failures,)] = office.sql("SELECT failures FROM tsas WHERE name = 'first'")
    # A request on a kept-alive connection that is dropped is sent once more.
    assert failures <= 5 and provider.requests["tsa"] <= 2 * failures
    assert "The TSA first keeps failing" in office.cli("status").stdout


def test_pauses_grow_and_end(office, provider):
    office.add_samples(4)
    provider.behaviour.tsa_fault = TsaFault.HTML
    pauses = []
    for _ in range(4):
        assert not office.run().ok
        until = datetime.fromisoformat(str(office.sql("SELECT paused_until FROM tsas")[0][0]))
        pauses.append(until.replace(tzinfo=UTC) - office.now)
        assert max(each.next_attempt_at for each in office.documents()) < office.now + DAY
        office.wait(DAY)
    assert pauses[3] > 2 * pauses[0]
    provider.behaviour.tsa_fault = None
    assert office.run().renewed == 4


def test_retry_after_is_honoured_across_passes(office, provider):
    office.add_samples(3)
    office.configure(workers=1)
    provider.behaviour.tsa_fault = TsaFault.BUSY
    office.run()
    provider.behaviour.tsa_fault = None
    office.wait(HOUR / 2)
    assert not office.run().ok and provider.requests["tsa"] == 1
    office.wait(HOUR)
    assert office.run().renewed == 3


def test_a_rate_limit_holds_across_workers_and_passes(office, provider):
    office.configure(
        tsa=[{"url": provider.tsa_url, "rate_limit": "7 per 20m"}], workers=2, concurrency=4
    )
    office.add_samples(12)
    for _ in range(2):
        assert office.run().ok
        assert provider.requests["tsa"] == 7
    office.wait(HOUR)
    office.run()
    assert office.states() == {"protected"}


def test_a_budget_holds_across_workers_and_passes_until_its_period_ends(office, provider):
    office.configure(tsa=[{"url": provider.tsa_url, "budget": 7}], workers=2, concurrency=4)
    office.add_samples(12)
    for _ in range(2):
        assert any("used up its budget" in each for each in office.run().problems)
        assert provider.requests["tsa"] == 6  # the last is kept for the records' renewal
        office.wait(DAY)
    assert sorted(each.protected_by for each in office.documents()).count("evidence-record") == 7
    for _ in range(2):
        office.wait(31 * DAY)
        last = office.run()
    assert last.ok and office.states() == {"protected"}
    assert {each.protected_by for each in office.documents()} == {"document-timestamp"}


def test_a_header_and_a_time_out(office, provider, second):
    provider.behaviour.tsa_delay = 3
    second.behaviour.tsa_headers = {"X-Api-Key": "k3y"}
    office.configure(
        tsa=[
            {"url": provider.tsa_url, "timeout": "0.2s"},
            {"url": second.tsa_url, "name": "second", "headers": {"X-Api-Key": "k3y"}},
        ]
    )
    office.protected()
    assert last_tsas(office) == ["second"]
    assert (
        "did not answer in time" in office.sql("SELECT problem FROM tsas WHERE failures > 0")[0][0]
    )


def test_a_client_certificate(office, provider):
    now = datetime.now(UTC)  # TLS goes by the machine's clock

    def pem_file(name, role, issuer, *extensions):
        identity = issue(Profile(name, role, now - DAY, now + DAY, extensions=extensions), issuer)
        key = identity.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        return identity, office.write(f"{name}.pem", identity.pem + key)

    root, root_file = pem_file("tls-root", "root", None)
    address = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=root_file)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_cert_chain(pem_file("server", "signer", root, (address, False))[1])
    office.add_samples()
    with serving(lambda request: forward(provider.tsa_url, request.body), tls=context) as server:
        office.configure(tsa=[{"url": server.url}])
        assert "TLS handshake" in next(iter(office.run().problems))
        office.configure(tsa=[{"url": server.url, "tls_ca": root_file}])
        assert not office.run().ok and server.seen == []
        client = pem_file("client", "signer", root)[1]
        office.configure(
            tsa=[{"url": server.url, "tls_ca": root_file, "client_certificate": client}]
        )
        office.wait(DAY)
        assert office.run().renewed == 1


def test_everything_goes_through_the_proxy(office, provider):
    with serving(lambda request: forward(request.path, request.body)) as proxy:
        office.configure(proxy=proxy.url.replace("//", "//clerk:pass@"))
        office.protected()
    assert len(proxy.seen) == sum(provider.requests[each] for each in ("tsa", "ocsp", "crl"))
    assert {each.headers["Proxy-Authorization"] for each in proxy.seen} == {
        "Basic Y2xlcms6cGFzcw=="
    }


def test_doctor_says_what_to_fix(office, provider, second):
    assert {each["result"] for each in office.json("doctor")} <= {"ok", "warning"}
    second.behaviour.tsa_fault = TsaFault.WRONG_TIME
    office.configure(replica=office.place / "not-mounted")
    failed = {
        each["check"]: each["detail"]
        for each in office.json("doctor", expect=1)
        if each["result"] == "failed"
    }
    assert set(failed) == {"TSA second", "replica"}
    assert "check this machine's clock" in failed["TSA second"]


def test_the_watch_asks_once_a_day_for_each_certificate(office, provider):
    office.protected(6)
    for _ in range(2):
        office.wait(DAY)
        asked = provider.requests["ocsp"]
        office.run()
        # The TSA and its CA, and once more for the token of the day's seal.
        assert 2 <= provider.requests["ocsp"] - asked <= 3
        asked = provider.requests["ocsp"]
        office.wait(HOUR)
        office.run()
        assert provider.requests["ocsp"] == asked


def test_a_kept_answer_serves_when_the_ca_has_gone(office, provider, second):
    [document] = office.protected()
    office.wait(DAY)
    office.run()
    provider.behaviour.tsa_fault = TsaFault.DOWN
    provider.behaviour.ocsp_down = provider.behaviour.crl_down = True
    for _ in range(4):
        office.wait(5 * DAY)
        assert office.run().ok
    assert "No one answers for the TSA certificate" in office.cli("status").stdout
    assert [(r.reason, r.tsa) for r in office.detail(document).revisions[2:]] == [
        ("the TSA's CA no longer answers", "second")
    ]
    assert office.info(document).state == "protected"
    assert office.inspect(office.export(document), office.now + 5 * YEAR).verdict == "passed"


def test_nothing_stays_protected_on_a_compromised_key(office, provider, second):
    both = office.settings["tsa"]
    office.configure(tsa=both[:1])  # so that their evidence records rest on it too
    documents = office.protected(3)
    office.wait(3 * YEAR - 30 * DAY)  # the signers have expired, so all hangs on the TSA
    provider.revoke(provider.tsa)
    office.configure(tsa=both)
    office.wait(DAY)
    office.run()
    assert office.states() == {"unproven"} and set(last_tsas(office)) == {"second"}
    assert "was revoked" in office.info(documents[0]).reason
    assert office.inspect(office.export(documents[0])).verdict == "indeterminate"
    assert len(office.events("revocation", "found")) == 1


def test_with_no_other_tsa_a_revocation_leaves_them_lapsed(office, provider):
    office.protected()
    provider.revoke(provider.tsa)
    office.wait(DAY)
    assert not office.run().ok
    assert office.states() == {"lapsed"}


def test_a_revocation_after_the_next_stamp_harms_nothing(office, provider):
    [document] = office.protected()
    old = provider.tsa
    office.wait_until_due()
    office.run()
    office.wait(DAY)
    provider.revoke(old)
    office.wait(DAY)
    assert office.run().renewed == 0
    assert office.info(document).state == "protected"


@pytest.mark.parametrize("fallen", ["sandbox", "second"])
def test_under_two_providers_one_compromise_breaks_no_chain(office, provider, second, fallen):
    third = office.sandbox.provider("third")
    office.configure(
        two_providers=True, tsa=[*office.settings["tsa"], {"url": third.tsa_url, "name": "third"}]
    )
    [document] = office.protected()
    for _ in range(2):
        office.wait_until_due()
        assert office.run().renewed == 2
    assert [r.tsa for r in office.detail(document).revisions[1:]] == ["first", "second"] * 3

    victim = office.sandbox.provider(fallen)
    victim.revoke(victim.tsa, at=office.now - 2 * YEAR)
    office.wait(DAY)
    office.run()
    info = office.info(document)
    assert (info.state, info.verdict) == ("protected", "passed"), info.reason
    assert office.inspect(office.export(document)).verdict == "passed"
    assert victim.tsa.certificate.subject.rdns[1].rfc4514_string()[3:] != info.tsa


def test_two_providers_burns_no_tokens_when_there_is_only_one(office):
    office.configure(two_providers=True)
    [document] = office.add_samples()
    for _ in range(3):
        office.run()
    assert office.tokens <= 2 and office.info(document).state == "pending"
    assert "add another provider" in office.info(document).reason


def test_adding_a_missing_root_repairs_and_removing_one_unproves(office, provider):
    other = office.sandbox.provider("other")
    [root] = office.sandbox.anchors.glob("other-*")
    root.rename(office.place / root.name)
    document = office.add(sign(blank_pdf("x"), other.issue("Ann", life=30 * DAY)))
    office.settle()
    office.wait(YEAR)  # the data was gathered all the same, while it could be had
    assert office.info(document).state == "unproven"

    (office.place / root.name).rename(root)
    office.run()
    assert office.info(document).state == "protected"
    root.unlink()
    office.run()
    assert office.info(document).state == "unproven"
    assert len(office.events("trust")) == 3


def test_a_revocation_that_is_announced_is_met_in_time(office, provider, second):
    [document] = office.protected()
    office.wait(2.5 * YEAR)
    provider.revoke(provider.tsa, at=office.now + HOUR)
    assert office.run().renewed == 1
    office.wait(YEAR)
    assert last_tsas(office) == ["second"]
    assert office.inspect(office.export(document)).verdict == "passed"


def test_a_closing_cas_last_crl_never_goes_stale(office, provider):
    office.protected()
    provider.behaviour.ocsp_down = True
    office.wait(DAY)
    provider.behaviour.data_lasts = datetime(9999, 12, 31, 23, tzinfo=UTC) - office.now
    office.protected()


def signed_by_one_who_lasts(office, life):
    signer = office.provider.issue("Ann", life=life)
    return office.add(sign(blank_pdf("x"), signer), f"{signer.serial}.pdf")


@pytest.mark.sqlite_only
@pytest.mark.parametrize("limit", [{"rate_limit": "4 per 1h"}, {"budget": 6}])
def test_scarce_tokens_go_to_the_nearest_deadlines(office, provider, limit):
    ids = [signed_by_one_who_lasts(office, days * DAY) for days in range(100, 118)]
    office.configure(tsa=[{"url": provider.tsa_url} | limit], workers=2)
    provider.behaviour.tsa_delay = 0.1
    office.run()
    assert [each for each in ids if any(r.tsa for r in office.detail(each).revisions)] == ids[:4]


@pytest.mark.sqlite_only
@pytest.mark.parametrize("order", [1, -1])
def test_a_budget_is_scarce_while_the_tsa_without_one_is_down(office, provider, second, order):
    urgent = [signed_by_one_who_lasts(office, days * DAY) for days in (2, 3, 4)]
    urgent += [signed_by_one_who_lasts(office, days * DAY) for days in (5, 6)]
    office.add_samples(4)
    first, other = office.settings["tsa"]
    office.configure(tsa=[first, other | {"budget": 5}][::order], workers=2)
    with office.repository() as repository, repository.database.read() as connection:
        in_daemon = schedule.new_ids(connection, office.now, 100, repository.settings.tsa)
    assert in_daemon[:3] == urgent[:3]
    provider.behaviour.tsa_fault = TsaFault.DOWN
    assert office.run().trees
    assert all(office.detail(each).revisions[1].tsa == "second" for each in urgent[:3])
    office.wait(7 * DAY)
    office.run()
    assert {office.info(each).verdict for each in urgent} == {"passed"}


def test_a_rate_limit_keeps_tokens_for_the_records_of_those_that_cannot_wait(office, provider):
    ids = [signed_by_one_who_lasts(office, 2 * DAY) for _ in range(8)]
    office.configure(tsa=[{"url": provider.tsa_url, "rate_limit": "6 per 7d"}])
    office.run()
    office.wait(8 * DAY)
    office.run()
    assert {office.info(each).verdict for each in ids} == {"passed"}


def test_the_forecast_of_a_backlog_goes_by_the_rate_limit_from_the_start(office, provider):
    for _ in range(8):
        signed_by_one_who_lasts(office, 40 * DAY)
    office.configure(tsa=[{"url": provider.tsa_url, "rate_limit": "2 per 21d"}])
    office.run()
    assert office.json("status")[0]["backlog"]["in_time"] is False


@pytest.mark.sqlite_only
def test_a_backlog_is_not_said_to_stand_still_between_two_periods_of_a_rate_limit(office, provider):
    for _ in range(5):
        signed_by_one_who_lasts(office, 200 * DAY)
    office.configure(tsa=[{"url": provider.tsa_url, "rate_limit": "2 per 21d"}])
    for _ in range(4):
        office.run()
        office.wait(DAY)
    backlog = office.json("status")[0]["backlog"]
    assert (backlog["per_hour"], backlog["in_time"]) == (round(2 / 21 / 24, 3), True)


def test_a_tsa_that_hangs_is_waited_for_once_if_there_is_another(office, provider, second):
    office.add_samples(4)
    first, other = office.settings["tsa"]
    office.configure(tsa=[first | {"timeout": "1s"}, other], workers=1)
    provider.behaviour.tsa_delay = 3
    assert office.run().ok and set(last_tsas(office)) == {"second"}
    office.add_samples()
    assert office.run().ok and provider.requests["tsa"] == 1


def test_a_document_waits_only_for_the_rate_limit_that_has_room_first(office, second):
    first, other = office.settings["tsa"]
    office.configure(tsa=[first | {"rate_limit": "1 per 20h"}, other | {"rate_limit": "1 per 1h"}])
    office.add_samples(3)
    assert office.run().waiting
    waiting = [info for info in office.documents() if info.revisions == 1]
    assert waiting and all(info.next_attempt_at < office.now + HOUR for info in waiting)


def test_documents_that_wait_for_a_rate_limit_are_due_once_it_is_lifted(office, provider):
    office.configure(tsa=[{"url": provider.tsa_url, "rate_limit": "2 per 20h"}])
    office.add_samples(4)
    assert office.run().waiting
    office.configure(tsa=[{"url": provider.tsa_url}])
    office.run()
    assert {info.protected_by for info in office.documents()} == {"document-timestamp"}
