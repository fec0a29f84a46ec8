"""Fetches trusted lists, checks their signatures and reads them."""
