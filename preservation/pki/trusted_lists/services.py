"""The services of a national list, each with its whole history.

pyHanko's own registry is not enough here: it leaves out OCSP responders and every status from
before eIDAS, and finds no certificate for a past status, since the lists do not repeat it there.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pyhanko.generated.etsi import ts_119612, ts_119612_extra, ts_119612_sie

from preservation.basics.errors import UnreadableError
from preservation.evidence.trusted_lists.listing import Criterion, Period, Service, ServiceKind
from preservation.pki.trusted_lists.signed_list import SignedList
from preservation.text import in_utc, printable
from preservation.x509 import der
from preservation.x509.certificate import read_certificate

_KINDS = {
    "CA/QC": ServiceKind.CA,
    "CA/PKC": ServiceKind.CA,
    "TSA": ServiceKind.TSA,
    "TSA/QTST": ServiceKind.TSA,
    "TSA/TSS-QC": ServiceKind.TSA,
    "TSA/TSS-AdESQCandQES": ServiceKind.TSA,
    "Certstatus/OCSP": ServiceKind.RESPONDER,
    "Certstatus/OCSP/QC": ServiceKind.RESPONDER,
}
_BEFORE_EIDAS = {"undersupervision", "supervisionincessation", "accredited"}
_ACCEPTED = {"granted", "recognisedatnationallevel", "setbynationallaw", *_BEFORE_EIDAS}
# Qualified time-stamps came only with eIDAS.
_QUALIFIED = {"CA/QC": {"granted", *_BEFORE_EIDAS}, "TSA/QTST": {"granted"}}
_USES = {"ForeSignatures": "signature", "ForeSeals": "seal", "ForWebSiteAuthentication": "web"}
_HARMLESS = (ts_119612.ExpiredCertsRevocationInfo, ts_119612_extra.TakenOverBy)
# Stands in for qualifiers that cannot be read, since they may have said so of any certificate.
_NONE_IS_QUALIFIED: tuple[str, Criterion] = "NotQualified", ["all"]


@dataclass
class _Extensions:
    uses: list[str] = field(default_factory=list)
    qualifiers: list[tuple[str, Criterion]] = field(default_factory=list)
    understood: bool = True  # all that are critical (5.5.9)


def services_in(national: SignedList) -> list[Service]:
    with der.reading("It"):
        return [
            service
            for provider in national.providers()
            for entry in (provider.tspservices.tspservice if provider.tspservices else ())
            for service in _services(national.heading.country, _name(provider), entry)
        ]


def _name(provider: Any) -> str:
    names = provider.tspinformation.tspname.name
    return printable(next((each for each in names if each.lang == "en"), names[0]).value.strip())


def _services(country: str, provider: str, entry: Any) -> Iterator[Service]:
    current = entry.service_information
    history = entry.service_history.service_history_instance if entry.service_history else ()
    # Lists put the newest first, and of two that start together the newer must win.
    periods = sorted(map(_period, [*reversed(history), current]), key=lambda each: each.start)
    if any(period.kind for period in periods):
        for identity in current.service_digital_identity.digital_id:
            # No path could lead to a certificate that we cannot read.
            with suppress(UnreadableError):
                if data := identity.x509_certificate:
                    yield Service(country, provider, read_certificate(data), periods)


def _period(state: Any) -> Period:
    service_type = state.service_type_identifier.value.strip().partition("/Svctype/")[2].rstrip("/")
    status = _last_word(state.service_status.value)
    extensions = _extensions(state.service_information_extensions)
    kind = _KINDS.get(service_type)
    return Period(
        start=in_utc(state.status_starting_time.to_datetime()),
        kind=None if kind is ServiceKind.CA and set(extensions.uses) == {"web"} else kind,
        status=status,
        accepted=extensions.understood and status in _ACCEPTED,
        qualified=extensions.understood and status in _QUALIFIED.get(service_type, ()),
        uses=extensions.uses,
        qualifiers=extensions.qualifiers,
    )


def _extensions(extensions: Any) -> _Extensions:
    found = _Extensions()
    for extension in extensions.extension if extensions else ():
        for content in extension.content:
            is_understood = True
            if isinstance(content, ts_119612.AdditionalServiceInformation) and content.uri:
                found.uses += filter(None, [_USES.get(_last_word(content.uri.value))])
            elif isinstance(content, ts_119612_sie.Qualifications):
                try:
                    found.qualifiers += _qualifiers(content)
                except (ValueError, AttributeError):  # the model has None where a part is missing
                    found.qualifiers.append(_NONE_IS_QUALIFIED)
                    is_understood = False
            else:
                is_understood = isinstance(content, (str, *_HARMLESS))
            if extension.critical and not is_understood:
                found.understood = False
    return found


def _qualifiers(qualifications: Any) -> list[tuple[str, Criterion]]:
    return [
        (_last_word(qualifier.uri), _criterion(element.criteria_list))
        for element in qualifications.qualification_element
        for qualifier in element.qualifiers.qualifier
    ]


def _criterion(criteria: Any) -> Criterion:
    members = [_criterion(each) for each in criteria.criteria_list]
    members += [["all", *map(_usage, each.key_usage_bit)] for each in criteria.key_usage]
    members += [_all_of("policy", each.policy_identifier) for each in criteria.policy_set]
    for other in criteria.other_criteria_list.content if criteria.other_criteria_list else ():
        if isinstance(other, ts_119612_extra.ExtendedKeyUsage):
            members.append(_all_of("purpose", other.key_purpose_id))
        elif isinstance(other, ts_119612_extra.CertSubjectDNAttribute):
            members.append(_all_of("attribute", other.attribute_oid))
        elif not isinstance(other, str):
            raise ValueError("an unknown criterion")
    return [criteria.assert_value.value if criteria.assert_value else "all", *members]


def _usage(bit: Any) -> Criterion:
    trait = f"usage:{bit.name.name.lower()}"
    return trait if bit.value else ["none", trait]


def _all_of(what: str, identifiers: Any) -> Criterion:
    oids = (re.sub(r"(?i)^urn:oid:", "", each.identifier.value.strip()) for each in identifiers)
    return ["all", *(f"{what}:{oid}" for oid in oids)]


def _last_word(uri: str) -> str:
    return uri.strip().rstrip("/").rpartition("/")[2]
