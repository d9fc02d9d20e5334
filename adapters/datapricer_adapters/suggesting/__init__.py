"""From a shop's exports to suggested prices."""
