"""Evidence records (RFC 4998) as the archive keeps them: hash trees in the store, and their index."""
