"""One harness for each parser."""

from fuzzing.harnesses import cms, der, pdf, records, trees, xml

HARNESSES = {
    "der": der.HARNESS,
    "records": records.HARNESS,
    "trees": trees.HARNESS,
    "xml": xml.HARNESS,
    "cms": cms.HARNESS,
    "pdf": pdf.HARNESS,
}
