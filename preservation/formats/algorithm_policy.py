"""Reads an algorithm policy in the formats of ETSI TS 119 322: JSON, or the XML of RFC 5698."""

import json
import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from lxml import etree

from preservation import text
from preservation.basics.errors import UnreadableError
from preservation.evidence.policy import Policy, Rule
from preservation.text import in_utc
from preservation.x509.algorithms import CURVES, HASHES, SIGNATURES

_SIZE_PARAMETERS = ("moduluslength", "plength")


def _squeezed(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


_BY_OID = {
    **{oid: (name, "") for oid, name in (HASHES | CURVES).items()},
    **SIGNATURES,
}
_BY_NAME = {
    **{_squeezed(name): (name, "") for name, _ in _BY_OID.values()},
    **{_squeezed(scheme + hashed): (scheme, hashed) for scheme, hashed in SIGNATURES.values()},
    **{_squeezed(f"{s} with {hashed}"): (s, hashed) for s, hashed in SIGNATURES.values() if hashed},
    **{f"{_squeezed(name)}withrsaencryption": ("rsa", name) for name in HASHES.values()},
    "rsassapss": ("rsa-pss", ""),
    "rsaencryption": ("rsa", ""),
    "eddsaed25519": ("ed25519", ""),
    "eddsaed448": ("ed448", ""),
}


def read_policy(data: bytes) -> tuple[Policy, list[str]]:
    """The policy, and the names of the entries that mean nothing to this version."""
    body = _body(data)
    rules: list[Rule] = []
    skipped = []
    for entry in _all(body, "algorithm"):
        identifier = _one(entry, "algorithmidentifier")
        title = text.printable(str(_one(identifier, "name") or "an unnamed algorithm"))
        subject = _subject(identifier)
        if subject is None:
            skipped.append(title)
            continue
        try:
            rules += _rules(subject, entry)
        except (ValueError, TypeError, OverflowError) as error:
            raise UnreadableError(f"The entry for {title} is wrong: {error}") from error
    if not rules:
        raise UnreadableError("It evaluates no algorithm that this version knows")
    try:
        issued = _date(_one(body, "policyissuedate"))
        next_update = _date(_one(body, "nextupdate"))
    except ValueError as error:
        raise UnreadableError(str(error)) from error
    if issued is None:
        raise UnreadableError("It has no PolicyIssueDate")
    names = [_one(_one(body, "policyname"), key) for key in ("name", "objectidentifier")]
    name = text.printable(" ".join(str(each) for each in names if each)) or "unnamed"
    return Policy(name, issued, tuple(rules), next_update), skipped


def _body(data: bytes) -> Any:
    try:
        if b"<" in data.lstrip()[:8]:
            reader = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True)
            return _from_xml(etree.fromstring(data.lstrip(), reader))
        document = json.loads(text.decode(data))
    except (ValueError, RecursionError, etree.XMLSyntaxError) as error:
        raise UnreadableError(f"It is neither JSON nor XML ({error})") from error
    wrappers = ("securitysuitabilitypolicy", "securitysuitabilitypolicytype")
    return next(filter(None, (_one(document, key) for key in wrappers)), document)


def _from_xml(element: etree._Element) -> Any:
    """The same shape as the JSON form, so that one reader serves both."""
    if len(element) == 0:
        return (element.text or "").strip()
    members: dict[str, list[Any]] = {str(key): [value] for key, value in element.attrib.items()}
    for child in element.iterchildren("*"):
        members.setdefault(etree.QName(child).localname, []).append(_from_xml(child))
    return members


def _all(node: Any, key: str) -> list[Any]:
    """Publishers differ in letter case, and in whether a single value stands in a list."""
    found = []
    for name, value in node.items() if isinstance(node, dict) else ():
        if name.strip().lower() == key:
            found += value if isinstance(value, list) else [value]
    return found


def _one(node: Any, key: str) -> Any:
    return next(iter(_all(node, key)), None)


def _subject(identifier: Any) -> tuple[str, str] | None:
    """Names go first: published lists have wrong and truncated OIDs under right names."""
    names = _all(identifier, "name")
    names += [str(uri).rpartition("#")[2] for uri in _all(identifier, "uri")]
    candidates = [_BY_NAME.get(_squeezed(str(name))) for name in names]
    for oid in _all(identifier, "objectidentifier"):
        candidates.append(_BY_OID.get(str(oid).strip().removeprefix("urn:oid:")))
    return next(filter(None, candidates), None)


def _rules(subject: tuple[str, str], entry: Any) -> Iterator[Rule]:
    evaluations = _all(entry, "evaluation")
    if not evaluations:
        raise ValueError("it has no Evaluation")
    for evaluation in evaluations:
        validity = _one(evaluation, "validity")
        # A misspelt end must not read as "no end".
        if validity is None or (
            validity and not (_all(validity, "end") or _all(validity, "start"))
        ):
            raise ValueError("an Evaluation needs a Validity, with an End or empty")
        low, high = 0, None
        for parameter in _all(evaluation, "parameter"):
            name = _squeezed(str(_one(parameter, "name")))
            bounds = [int(_one(parameter, key) or 0) for key in ("min", "max")]
            # A size that is passed over would let any key through.
            if name not in (*_SIZE_PARAMETERS, "qlength") or min(bounds) < 0 or not any(bounds):
                raise ValueError(
                    "a Parameter is moduluslength, plength or qlength, with Min or Max"
                )
            if name in _SIZE_PARAMETERS:
                low, high = bounds[0], bounds[1] or None
        yield Rule(*subject, low, high, _date(_one(validity, "end")))


def _date(value: Any) -> datetime | None:
    if value in (None, ""):
        return None
    # xs:date may carry a zone with no time before it.
    written = re.sub(r"^(\d{4}-\d\d-\d\d)(?=[Z+-])", r"\1T00:00", str(value).strip())
    try:
        parsed = datetime.fromisoformat(written)
        return in_utc(parsed)
    except (ValueError, OverflowError):
        raise ValueError(f"{value!r} is not a date; write it as 2029-01-31") from None
