"""How the archive stands, and what needs a person."""
