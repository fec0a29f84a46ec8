"""Lives of an archive, each chosen by a seed, under faults and with its promises checked."""
