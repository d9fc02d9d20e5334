class LogError(Exception):
    """A log cannot be read, or answers cannot be written. The message names the file and the cause."""


class TornLog(Exception):
    """The file breaks off here. What came before is sound."""
