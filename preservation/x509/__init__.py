"""Certificates, CRLs, OCSP responses, algorithms and DER: from bytes to plain facts."""
