"""Reads files into evidence, and adds validation data and time-stamps to them."""
