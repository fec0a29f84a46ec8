"""Is a certificate good at a given time? Its path, its dates and its revocation status."""
