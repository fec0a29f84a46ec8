"""Where the bytes are kept, and under which names."""
