"""How this archive preserves, for its operator to publish (ETSI TS 119 511, 6.4 to 6.6).

It is written from the settings and the policy in force, and holds no address, path or secret.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from preservation.archive.repository import Repository
from preservation.archive.settings import Settings
from preservation.archive.trust import own_anchors, policies
from preservation.archive.trust.policies import PolicyInfo, RuleInfo
from preservation.basics.version import program_version
from preservation.evidence.plan import WAIT_FOR_NEWER_DATA
from preservation.evidence.terms import MARGIN
from preservation.text import counted, day
from preservation.x509.algorithms import label


@dataclass(frozen=True)
class Section:
    title: str
    points: list[str]


@dataclass(frozen=True)
class Statement:
    made_at: datetime
    program: str
    policy_version: int
    sections: list[Section]


def statement(repository: Repository) -> Statement:
    settings, now = repository.settings, repository.clock.now()
    with repository.database.read() as connection:
        policy = policies.describe(connection, now)
    anchors = own_anchors.describe(own_anchors.anchors_in_force(repository))
    sections = {
        "Status of this statement": _status(repository.config.is_sandbox),
        "What is preserved": _formats(),
        "Storage": _storage(settings),
        "Preservation evidence": _evidence(settings),
        "Time-stamping authorities (TSAs)": _tsas(settings),
        "Trust anchors": _anchors(settings, anchors),
        "Algorithms": _algorithms(policy),
        "Validation": _validation(settings),
        "When evidence is renewed": _renewal(settings),
        "When data cannot be had": _missing_data(),
        "Export and deletion": _export(),
    }
    written = [Section(title, list(points)) for title, points in sections.items()]
    return Statement(now, program_version(), policy.version, written)


def _status(is_sandbox: bool) -> Iterator[str]:
    if is_sandbox:
        yield "This is a sandbox, for practice only. Its time-stamps prove nothing."
    yield (
        "It describes the archive's settings and algorithm policy on the day it was made. It covers "
        "subjects that ETSI TS 119 511 (6.4 to 6.6) asks an operator to publish."
    )
    yield "It claims no conformance to that or any other standard, and no qualified status."
    yield "The operator's identity, terms, security measures and termination plan are not covered."


def _formats() -> Iterator[str]:
    yield "The aim is that each signature can still be validated after its certificates have expired."
    yield "PDF files with PAdES or older CMS signatures are taken, with any signed PDF or XML inside."
    yield "XML files with XAdES or XMLDSig signatures are taken."
    yield "An unsigned PDF is taken only on request. Its first time-stamp then proves its existence."
    yield "ASiC containers, CMS files and detached signatures are not preserved."


def _storage(settings: Settings) -> Iterator[str]:
    yield "The archive stores the documents and their evidence, until a document is deleted."
    yield "The file as received is never changed, and every later revision is kept."
    yield f"Each document is read back and checked at least every {_span(settings.fixity_period)}."
    if settings.replica:
        yield "A replica holds a second copy, from which damage is repaired."
    else:
        yield "No replica is set up, so damage can be repaired only from the operator's backups."
    yield "Events go into a hash-chained ledger, which is time-stamped once a day."


def _evidence(settings: Settings) -> Iterator[str]:
    if settings.strategy.by_record:
        yield (
            "Validation data is appended to each PDF, and an RFC 4998 evidence record protects it. "
            "The proof is the file together with its record."
        )
    else:
        yield "Each PDF gains validation data and RFC 3161 document time-stamps (PAdES B-LTA)."
        yield (
            "Each revision also gets an RFC 4998 evidence record, which carries the proof if the "
            "file's own time-stamps fail."
        )
    yield "An XML file gains validation data, and is then protected by its evidence record."
    yield f"New time-stamps use {label(settings.digest)}, or a longer-lived hash if that ends too soon."
    if settings.two_providers:
        yield "Each document is protected by time-stamps from two providers."


def _tsas(settings: Settings) -> Iterator[str]:
    for number, tsa in enumerate(settings.tsa, 1):
        policy = f", under its policy {tsa.policy}" if tsa.policy else ""
        yield f"TSA {number} is {tsa.label}{policy}."
    if not settings.tsa:
        yield "No TSA is set up, so nothing is time-stamped."
    elif len(settings.tsa) == 1:
        yield "There is no second TSA to stand in if this one fails or is compromised."
    if settings.qualified_tsa_only:
        yield "Only time-stamps that the EU's trusted lists show to be qualified are taken."
    yield "Each token is verified before it is stored."


def _anchors(settings: Settings, anchors: list[own_anchors.AnchorInfo]) -> Iterator[str]:
    for each in anchors:
        name, purposes = each.name or "A lost certificate", ", ".join(each.purposes)
        yield f"{name} is trusted for {purposes}. Its SHA-256 is {each.fingerprint}."
    if settings.eu_trusted_lists:
        countries = ", ".join(settings.trusted_lists_countries) or "all countries"
        yield (
            f"The services on the EU's trusted lists (of {countries}) are trusted, each for its "
            "own kind of service and only while it was approved."
        )
    elif not anchors:
        yield "There is none, so no signature can pass."


def _algorithms(policy: PolicyInfo) -> Iterator[str]:
    yield f'The policy is "{policy.name}", issued {day(policy.issued)}; version {policy.version} here.'
    by_end: dict[datetime, list[str]] = {}
    rules = [rule for rule in policy.rules if rule.algorithm != "MD5"]
    for rule in rules:
        if rule.end:
            by_end.setdefault(rule.end, []).append(_name(rule))
    if lasting := [_name(rule) for rule in rules if not rule.end]:
        yield f"No end is set for: {'; '.join(dict.fromkeys(lasting))}."
    for end in sorted(by_end, reverse=True):
        yield f"Not relied on from {day(end)}: {'; '.join(dict.fromkeys(by_end[end]))}."
    yield "An algorithm still counts after its end if a time-stamp proves that it was used before."
    yield "MD5 is never accepted."
    if policy.warning:
        yield policy.warning


def _name(rule: RuleInfo) -> str:
    if rule.max_bits:
        return f"{rule.algorithm} of {rule.min_bits} to {rule.max_bits} bits"
    return f"{rule.algorithm} from {rule.min_bits} bits" if rule.min_bits else rule.algorithm


def _validation(settings: Settings) -> Iterator[str]:
    yield (
        "A signature is judged at the earliest time that a valid time-stamp proves for it. It must be "
        "intact, and its certificates must then have been valid, unrevoked and under a trust anchor."
    )
    yield "Revocation data comes from the file, the CAs' OCSP responders and CRLs, and the operator."
    if settings.strict_revocation:
        yield "A signer's revocation data must be newer than the signature's proof of existence."
    else:
        yield (
            "Revocation data issued after the signature's proof of existence is sought. Failing that, "
            "data that was current at that time passes with a warning."
        )
    yield (
        "A later change to a signed page's content fails. A later annotation passes with a warning, "
        "unless the signature forbids it. A change that cannot be classified does not pass."
    )


def _renewal(settings: Settings) -> Iterator[str]:
    yield f'The schedule for looking for due work is "{settings.schedule}".'
    yield (
        f"Evidence is renewed {_span(settings.renew_before)} before a TSA's certificate or an "
        "algorithm ends, or at half its time-stamp's life if that is later."
    )
    yield "A revoked TSA, a new policy or a change of trust has the affected documents judged again."


def _missing_data() -> Iterator[str]:
    yield "Work that fails is tried again within a day, and more often as a deadline nears."
    yield (
        f"A time-stamp waits up to {_span(WAIT_FOR_NEWER_DATA)} for newer revocation data, unless a "
        f"deadline is within {_span(MARGIN)}."
    )
    yield (
        "A document that lacks a certificate or revocation data is still kept and time-stamped. It "
        "does not pass until the data is had, and the operator is told."
    )
    yield "A new time-stamp cannot close a gap in protection. The document's report shows it."


def _export() -> Iterator[str]:
    yield (
        "Documents can be exported with their evidence, singly or as a BagIt package with validation "
        "reports and PREMIS events. The ledger records each export."
    )
    yield (
        "A document cannot be deleted while it is on hold. Before its retention date, it is deleted "
        "only if the operator overrides that date. Deletion removes its files and names. Its id and "
        "events stay in the ledger."
    )


def _span(length: timedelta) -> str:
    return (
        counted(length.days, "day") if length.days else counted(-(-length.seconds // 3600), "hour")
    )
