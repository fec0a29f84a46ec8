"""The record of all events: a hash chain, kept in the store under time-stamps."""
