"""HTTP to allowed hosts only, bounded in size and time."""
