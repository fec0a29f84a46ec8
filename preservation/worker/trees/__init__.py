"""Keeps the evidence records: makes hash trees, judges their chains, and renews them."""
