"""Makes and renews the evidence records, and chooses those that go out with a document."""
