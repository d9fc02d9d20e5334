"""The markets and their journal, kept equal."""
