"""Evidence records (RFC 4998): their syntax, their hash trees, and what one says of a file."""
