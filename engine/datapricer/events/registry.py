"""The policies that an event may name. Each is the file or folder of that name in `policies`."""

POLICY_NAMES = ("greedy", "randomized", "balance", "forecast", "monopoly")
DEFAULT_POLICY = "greedy"
HISTORY_POLICY = "forecast"  # what giving an engine a history implies
