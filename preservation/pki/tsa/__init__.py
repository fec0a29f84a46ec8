"""The client of a time-stamp authority (RFC 3161)."""
