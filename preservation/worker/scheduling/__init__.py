"""When and where work runs: the daemon, a pass and its jobs, and the cluster."""
