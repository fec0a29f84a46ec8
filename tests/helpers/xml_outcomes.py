"""What the product makes of signed XML."""


def xades(report):
    return [each for each in report.signatures if each.kind == "xades"]


def protect(office, pdf):
    """The exported file, once nothing more is needed."""
    document = office.add(pdf)
    office.settle()
    assert office.info(document).state == "protected", office.info(document).reason
    return office.export(document)
