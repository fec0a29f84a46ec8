"""Trusted lists for the sandbox's providers, signed here and served on loopback."""

import base64
from datetime import UTC, datetime

from lxml import etree
from signxml.xades import XAdESSigner

from tests.helpers.office import DAY, YEAR

LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)
CA, TSA, RESPONDER = "CA/QC", "TSA/QTST", "Certstatus/OCSP/QC"

_LISTS = "http://uri.etsi.org/TrstSvc/TrustedList"
_NAMESPACES = (
    'xmlns="http://uri.etsi.org/02231/v2#" '
    'xmlns:more="http://uri.etsi.org/02231/v2/additionaltypes#" '
    'xmlns:xades="http://uri.etsi.org/01903/v1.3.2#" '
    'xmlns:q="http://uri.etsi.org/TrstSvc/SvcInfoExt/eSigDir-1999-93-EC-TrustedList/#"'
)


def tag(name, *inside):
    return f"<{name}>{''.join(map(str, inside))}</{name.split()[0]}>"


def service(kind, identity, *history, extensions=()):
    """`history` is statuses with their starts, oldest first. As in real lists, only the newest
    carries the certificate."""

    def state(status, start, identities=""):
        return (
            tag("ServiceTypeIdentifier", f"http://uri.etsi.org/TrstSvc/Svctype/{kind}")
            + tag("ServiceName", tag('Name xml:lang="en"', "A service"))
            + tag("ServiceDigitalIdentity", identities)
            + tag("ServiceStatus", f"{_LISTS}/Svcstatus/{status}")
            + tag("StatusStartingTime", start.isoformat())
            + tag(
                "ServiceInformationExtensions",
                *(tag('Extension Critical="true"', each) for each in extensions),
            )
        )

    *past, current = history or [("granted", LONG_AGO)]
    return tag(
        "TSPService",
        tag("ServiceInformation", state(*current, _digital_id(identity))),
        tag("ServiceHistory", *(tag("ServiceHistoryInstance", state(*e)) for e in past[::-1])),
    )


def withdrawn(kind, identity, at):
    return service(kind, identity, ("granted", LONG_AGO), ("withdrawn", at))


def only_for(use):
    uri = tag('URI xml:lang="en"', f"{_LISTS}/SvcInfoExt/{use}")
    return tag("AdditionalServiceInformation", uri)


def qualifier(name, policy):
    identifier = tag("q:PolicyIdentifier", tag("xades:Identifier", f"urn:oid:{policy}"))
    usage = tag('q:KeyUsageBit name="nonRepudiation"', "true")
    usage += tag('q:KeyUsageBit name="crlSign"', "false")
    element = tag(
        "q:QualificationElement",
        tag("q:Qualifiers", tag(f'q:Qualifier uri="{_LISTS}/SvcInfoExt/{name}"')),
        tag(
            'q:CriteriaList assert="all"', tag("q:KeyUsage", usage), tag("q:PolicySet", identifier)
        ),
    )
    return tag("q:Qualifications", element)


def _digital_id(identity):
    return tag("DigitalId", tag("X509Certificate", base64.b64encode(identity.der).decode()))


class Publisher:
    """The Commission and two countries, XA and XB. `files` is what its server gives, by path."""

    def __init__(self, sandbox):
        self.files = {}
        self.url = None
        self._sandbox = sandbox
        self._sequence = 0
        self._pivots = []
        self.commission = self.new_signer()
        self.national_signer = self.new_signer()

    def answer(self, request):
        body = self.files.get(request.path)
        return (404, {}, b"") if body is None else (200, {}, body)

    def new_signer(self):
        return self._sandbox.provider("lists").issue("Scheme operator", life=10 * YEAR)

    def publish(self, country, *services, signer=None, **other_providers):
        providers = [
            tag(
                "TrustServiceProvider",
                tag("TSPInformation", tag("TSPName", tag('Name xml:lang="en"', name))),
                tag("TSPServices", *listed),
            )
            for name, listed in {"Provider": services, **other_providers}.items()
        ]
        body = tag("TrustServiceProviderList", *providers)
        signer = signer or self.national_signer
        self.files[f"/{country}.xml"] = self._signed(country, "EUgeneric", "", body, signer)

    def publish_list_of_lists(self, signer=None, successors=()):
        national = [self.national_signer]
        pointers = [self._pointer("EU", "EUlistofthelists", successors or [self.commission])]
        pointers += [self._pointer(each, "EUcommon", national) for each in ("XA", "XB")]
        uris = [tag('URI xml:lang="en"', self.url + path) for path in self._pivots[::-1]]
        scheme = tag("SchemeInformationURI", *uris) + tag("PointersToOtherTSL", *pointers)
        signer = signer or self.commission
        self.files["/EU.xml"] = self._signed("EU", "EUlistofthelists", scheme, "", signer)

    def publish_pivot(self, *successors):
        self._pivots.append(f"/pivot-{self._sequence}.xml")
        self.publish_list_of_lists(successors=successors)
        self.files[self._pivots[-1]] = self.files["/EU.xml"]

    def hand_over(self):
        """A pivot names a new signer, who then signs the list of lists."""
        successor = self.new_signer()
        self.publish_pivot(successor)
        self.commission = successor
        self.publish_list_of_lists()

    def _pointer(self, country, rule, signers):
        identities = [tag("ServiceDigitalIdentity", _digital_id(each)) for each in signers]
        facts = [
            tag("SchemeTerritory", country),
            tag("more:MimeType", "application/vnd.etsi.tsl+xml"),
            tag("SchemeTypeCommunityRules", tag("URI", f"{_LISTS}/schemerules/{rule}")),
        ]
        return tag(
            "OtherTSLPointer",
            tag("ServiceDigitalIdentities", *identities),
            tag("TSLLocation", f"{self.url}/{country}.xml"),
            tag("AdditionalInformation", *(tag("OtherInformation", each) for each in facts)),
        )

    def _signed(self, country, list_type, scheme, body, signer):
        self._sequence += 1
        now = self._sandbox.clock.now()
        heading = tag(
            "SchemeInformation",
            tag("TSLSequenceNumber", self._sequence),
            tag("TSLType", f"{_LISTS}/TSLType/{list_type}"),
            tag("SchemeTerritory", country),
            scheme,
            tag("ListIssueDateTime", now.isoformat()),
            tag("NextUpdate", tag("dateTime", (now + 180 * DAY).isoformat())),
        )
        name = f'TrustServiceStatusList Id="list" {_NAMESPACES}'
        root = etree.fromstring(tag(name, heading, body))
        xades = XAdESSigner(signature_algorithm="ecdsa-sha256")
        return etree.tostring(xades.sign(root, key=signer.key, cert=[signer.certificate]))
