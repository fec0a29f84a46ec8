"""What trusted lists mean for a verdict: approval and qualified status."""
