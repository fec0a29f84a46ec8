"""Reads the evidence out of a PDF, and appends a revision to it."""
