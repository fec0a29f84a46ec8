"""Finds and mends loss and damage: fixity, `verify`, `rebuild`, the replica and the ledger's seals."""
