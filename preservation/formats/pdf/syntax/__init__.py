"""ISO 32000-1, clause 7: objects, filters, encryption and cross-references."""
