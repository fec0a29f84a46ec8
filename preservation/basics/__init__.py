"""What every layer uses: bytes, hashes, files, the clock and errors."""
