"""How a price is chosen. This file and `registry` import nothing heavy, since events name policies too."""
