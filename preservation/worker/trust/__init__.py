"""Keeps trust up to date: the watch on TSA certificates, and the trusted lists."""
