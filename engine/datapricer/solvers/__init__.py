"""Whole catalogues, on arrays: the searches, the upper bound, clearing and allocation."""
