"""Listings on sale: who viewed and bought them, the prices that they may get, and the holdout."""
