"""A signed contract under each DocMDP permission, for tests that need no archive."""

from preservation import inspect
from preservation.sandbox.samples import add_validation_data, local_token, sign
from tests.helpers.raw_pdf import certified, contract, detached_cms

PERMISSIONS = (None, 1, 2, 3)


class Notary:
    """Signs, and says what becomes of the first signature."""

    def __init__(self, sandbox):
        self.sandbox = sandbox
        self.provider = sandbox.provider()
        self.signer = self.provider.issue("Ann")
        self.contracts = {each: self.sign(contract(), certified(each)) for each in PERMISSIONS}

    def sign(self, pdf, rules=None):
        return add_validation_data(sign(pdf, self.signer, rules=rules), self.provider, self.signer)

    def cms(self, data):
        return detached_cms(self.signer, data)

    def token(self, data):
        return local_token(self.provider, data)

    def inspect(self, pdf):
        file = self.sandbox.folder / "inspected.pdf"
        file.write_bytes(pdf)
        return inspect(file, trust=[self.sandbox.anchors], at=self.sandbox.clock.now())

    def warnings(self, pdf, signature=0):
        """Those about later changes."""
        warnings = self.inspect(pdf).signatures[signature].warnings
        return [each for each in warnings if each.startswith("After signing")]

    def outcome(self, pdf):
        first = self.inspect(pdf).signatures[0]
        assert first.intact
        warned = any(each.startswith("After signing") for each in first.warnings)
        return "warned" if first.verdict == "passed" and warned else first.verdict
