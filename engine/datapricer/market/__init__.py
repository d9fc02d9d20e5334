"""Events in, answers out. Nothing here does I/O, reads a clock or awaits."""
