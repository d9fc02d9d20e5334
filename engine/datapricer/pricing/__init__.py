"""The compiled search for the best price, and the policies built on it."""
