"""What a file proves, and until when.

Everything here is a function of bytes, trust, policy and a time that is passed in. Nothing reads a
clock, a file or the network. Clause numbers without a name refer to ETSI EN 319 102-1.
"""
