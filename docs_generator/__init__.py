"""Writes the reference pages of docs/ from the code: `python3 dev.py docs`."""
