"""Filling in an empty field is silent. Replacing what a signer saw is not."""

import pytest

from preservation.sandbox.samples import sign
from tests.helpers.notary import PERMISSIONS
from tests.helpers.raw_pdf import (
    AMOUNT,
    NEW,
    NOTE,
    WIDGET,
    certified,
    contract,
    locking,
    stream,
    written,
)

pytestmark = pytest.mark.quick

TEXT, CHECK_BOX, LIST = b"/FT /Tx", b"/FT /Btn", b"/FT /Ch"


def amount(kind, value):
    entry = b"/V " + value if value else b""
    return {AMOUNT: b"<< %b %b /T (amount) /Rect [20 20 120 50] %b >>" % (WIDGET, kind, entry)}


def filled(pdf, kind, *values):
    for value in values:
        pdf = written(amount(kind, value) | {NEW: stream(b"nine hundred")}, pdf)
    return pdf


@pytest.mark.parametrize(
    ("kind", "signed", "later", "warning"),
    [
        (TEXT, None, b"(900)", None),
        (TEXT, b"()", b"(900)", None),
        (TEXT, b"( )", b"(900)", None),
        (TEXT, b"<FEFF>", b"(900)", None),
        (CHECK_BOX, b"/Off", b"/Yes", None),
        (LIST, b"[]", b"[(a)]", None),
        (LIST, b"(a)", b"[(a)]", None),
        (TEXT + b" /Ff 1", None, b"()", None),
        (TEXT, b"(nine hundred)", b"100 0 R", None),
        (TEXT, b"(100)", b"(900)", 'the field "amount" was changed from "100" to "900"'),
        (TEXT, b"(100)", None, 'the field "amount" was changed from "100" to ""'),
        (TEXT, b"(Off)", b"(On)", 'the field "amount" was changed from "Off" to "On"'),
        (TEXT, b"100", b"9.5", 'the field "amount" was changed from "100" to "9.5"'),
        (TEXT, b"(1)", b"100 0 R", 'the field "amount" was changed from "1" to "nine hundred"'),
        (TEXT, b"({0})", b"(a\\nb)", 'the field "amount" was changed from "{0}" to "a\\nb"'),
        (CHECK_BOX, b"/Yes", b"/Off", 'the field "amount" was changed from "Yes" to "Off"'),
        (LIST, b"[(a)]", b"[(a) (b)]", 'the field "amount" was changed from "a" to "a, b"'),
        (TEXT + b" /Ff 1", None, b"(9)", 'the read-only field "amount" was changed from "" to "9"'),
        (TEXT + b" /Ff 8192", b"(secret)", b"(other)", 'the field "amount" was changed'),
    ],
)
def test_a_new_value(notary, kind, signed, later, warning):
    pdf = filled(notary.sign(contract(amount(kind, signed))), kind, later)
    assert notary.inspect(pdf).verdict == "passed"
    assert notary.warnings(pdf) == ([f"After signing, {warning}."] if warning else [])


def test_an_empty_stream_is_no_value(notary):
    pdf = notary.sign(contract(amount(TEXT, b"20 0 R") | {20: stream(b"")}))
    assert notary.warnings(filled(pdf, TEXT, b"(900)")) == []


def test_an_empty_field_under_each_permission_and_a_lock(notary):
    rules = [*map(certified, PERMISSIONS), locking("amount"), locking("note")]
    signed = [notary.sign(contract(amount(TEXT, None)), each) for each in rules]
    outcomes = [notary.outcome(filled(pdf, TEXT, b"(900)")) for pdf in signed]
    assert outcomes == ["passed", "failed", "passed", "passed", "failed", "passed"]


def test_only_a_signer_who_saw_the_value_is_warned_of_its_correction(notary):
    pdf = filled(notary.sign(contract(amount(TEXT, None))), TEXT, b"(100)")
    pdf = filled(sign(pdf, notary.signer), TEXT, b"(900)")
    assert notary.warnings(pdf, signature=0) == []
    assert notary.warnings(pdf, signature=1) == [
        'After signing, the field "amount" was changed from "100" to "900".'
    ]


def test_emptying_a_field_first_hides_nothing(notary):
    pdf = filled(notary.sign(contract(amount(TEXT, b"(100)"))), TEXT, b"()", b"(900)")
    emptied, refilled = notary.warnings(pdf)
    assert 'from "100" to ""' in emptied and "filled in" in refilled


def test_filling_an_empty_namesake_first_hides_nothing(notary):
    def namesake(value):
        return {NOTE: amount(TEXT, value)[AMOUNT]}

    pdf = notary.sign(contract(amount(TEXT, None) | namesake(b"(100)")))
    pdf = written(amount(TEXT, b"(900)") | namesake(b"(900)"), pdf)
    assert notary.warnings(pdf) == [
        'After signing, the field "amount" was changed from "100" to "900".'
    ]
