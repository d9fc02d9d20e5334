"""Running logs through an engine."""
