"""Recognise formats that varma does not read, and say how to get at their data."""

from varma._checks import listing
from varma._errors import DataError

_EXPORT = "Export its series as CSV or as a workbook."
_UNPACK = "Unpack it first."
# The signatures with which a format begins, its description, and the remedy.
_UNSUPPORTED_FORMATS = (
    ((b"New MicroTSP Workfile", b"EViews File V"), "an EViews workfile", _EXPORT),
    ((b"$FL2", b"$FL3"), "an SPSS file", _EXPORT),
    ((b"\0" * 12 + b"\xc2\xea\x81\x60", b"HEADER RECORD*******LIB"), "a SAS file", _EXPORT),
    ((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), "a MATLAB file", _EXPORT),
    ((b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), "an R data file", _EXPORT),
    ((b"\x89HDF\r\n",), "an HDF5 file", _EXPORT),
    ((b"SQLite format 3\0",), "an SQLite database", _EXPORT),
    ((b"ARROW1\0",), "a Feather file", "Read it with pandas.read_feather, and pass the frame."),
    ((b"\x93NUMPY",), "a NumPy array", "Read it with numpy.load, and pass the array."),
    ((b"%PDF-",), "a PDF document", "Get its table as CSV or as a workbook."),
    ((b"\x1f\x8b",), "compressed with gzip", _UNPACK),
    (tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)), "compressed with bzip2", _UNPACK),
    ((b"\xfd7zXZ\0",), "compressed with xz", _UNPACK),
    ((b"\x28\xb5\x2f\xfd",), "compressed with Zstandard", _UNPACK),
)
# A member that each kind of zipped workbook has: xlsx, xlsb and ods.
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def refuse_unsupported_format(content: bytes) -> None:
    """Raise an error if the file begins with the signature of a format that is not read."""
    for signatures, kind, remedy in _UNSUPPORTED_FORMATS:
        if content.startswith(signatures):
            raise DataError(f"it is {kind}, which varma does not read. {remedy}")


def require_workbook(members: list[str]) -> None:
    """Raise an error unless a ZIP archive with these members is a workbook."""
    if _WORKBOOK_MEMBERS & {name.replace("\\", "/").lower() for name in members}:
        return
    if "fit.json" in members:
        raise DataError(
            "it is a saved fit, not a table of data. Open it in Python with varma.load, or name "
            "the file of data instead."
        )
    raise DataError(f"it is not a workbook but a ZIP archive of {listing(members, 5)}. {_UNPACK}")
