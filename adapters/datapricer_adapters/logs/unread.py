"""Formats that are not read, so that an error can name them and say what to do."""

import re
from collections.abc import Collection

from .errors import LogError

DATABASE_MARK = b"SQLite format 3\0"

_UNPACK = "unpack it, or pipe it in as -"
_EXPORT = "save the table as CSV or Parquet"
_AS_XLSX = "save it as a plain .xlsx"

# A pattern for the first bytes, what they show, and the advice.
_BY_START = [
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook, or one with a password", _AS_XLSX),
    (rb"BZh[1-9]", "compressed with bzip2", _UNPACK),
    (rb"\xfd7zX", "compressed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with lz4", _UNPACK),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar(\x00| +\x00)", "a tar archive", _UNPACK),
    (rb"ARROW1\0|FEA1.{0,8}\0|\xff{4}...\0", "a Feather or Arrow file", "save it as Parquet"),
    (rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]", "an R data file (.rda, .RData or .rds)", _EXPORT),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    (rb"\x89HDF", "an HDF5 file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy file", _EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle", _EXPORT),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"ORC\n?[\x01-\x08\x0b\x0c\x0e-\x1f]", "an ORC file", _EXPORT),
    (rb".{8}DUCK.\0", "a DuckDB database", _EXPORT),
    (rb"\0\x01\0\0Standard (Jet|ACE)", "an Access database", _EXPORT),
    (rb"%PDF-\d", "a PDF document", _EXPORT),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)[\s>]", "XML or HTML", _EXPORT),
    (DATABASE_MARK, "a database", "to get a log from a state file, use `datapricer export`"),
]
# For a zip file, a member that shows it.
_BY_MEMBER = [
    ("xl/workbook.bin", "a binary Excel workbook (.xlsb)", _AS_XLSX),
    ("Index/Document.iwa", "a document of Apple's Numbers or Pages", _AS_XLSX),
    ("word/document.xml", "a Word document", _EXPORT),
    ("ppt/presentation.xml", "a PowerPoint presentation", _EXPORT),
]


def _refusal(name: str, form: str, advice: str) -> LogError:
    return LogError(f"{name}: is {form}, which is not read; {advice}")


def check_start(name: str, head: bytes) -> None:
    for pattern, form, advice in _BY_START:
        if re.match(pattern, head, re.DOTALL):
            raise _refusal(name, form, advice)


def check_members(name: str, members: Collection[str]) -> None:
    for member, form, advice in _BY_MEMBER:
        if member in members:
            raise _refusal(name, form, advice)
