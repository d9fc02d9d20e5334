"""Workers that share the markets of a NATS cluster, and keep all their state in it."""
