"""Pricing live from a broker, and sending a log to one."""
