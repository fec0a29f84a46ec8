"""Revocation data in Adobe's signed attribute counts as proved with its signature."""

from datetime import datetime
from itertools import pairwise

from preservation.evidence.check import Check
from preservation.evidence.model import Signed
from preservation.text import day
from preservation.x509.certificate import Certificate


def expired_responder_warnings(signed: Signed, check: Check, now: datetime) -> list[str]:
    """For a signature that no document time-stamp covers. EU DSS then takes the data as unproved."""
    responders = (
        signer
        for data, signer in pairwise(check.used)  # a check notes the two together
        if data in signed.vouched and isinstance(signer, Certificate)
    )
    anchor = check.path.top if check.path else None
    return [
        f"Its revocation data lies only in Adobe's signed attribute, and {each}, which signed that "
        f"data, expired on {day(each.not_after)}. Only the signature's own time-stamp proves the "
        "data, so some validators, EU DSS among them, do not pass it."
        for each in dict.fromkeys(responders)
        if each.not_after < now and each != anchor
    ]
