"""The hash trees in the store, and the evidence records that are put together from them."""
