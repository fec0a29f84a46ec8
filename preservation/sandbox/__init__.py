"""A make-believe PKI on loopback, with a clock that can be set: for the demo, tests and benchmarks.

Nothing that it signs has any legal value, and every certificate says so.
"""
