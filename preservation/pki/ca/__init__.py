"""Fetches certificates, OCSP responses and CRLs."""
