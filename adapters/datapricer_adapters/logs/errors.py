import importlib.util


class LogError(Exception):
    """A log cannot be read, or answers cannot be written. The message names the file and the cause."""


class TornLog(Exception):
    """The file breaks off here. What came before is sound."""


def need(library: str, name: str, form: str) -> None:
    if not importlib.util.find_spec(library):
        raise LogError(f"{name}: is {form}, which needs datapricer's extra `tables` (pip install {library})")
