"""Notes on a market's past: SQL tables that follow the journal, and answer what it cannot be asked.

The journal has no index by buyer, and no entry for an assumed payment. To explain a price from it takes a
snapshot and all the events since. So a copy of the market goes through the journal once more, and the effects
are written down. The notes are no part of the state, and are made again whenever they are missing or wrong.
"""
