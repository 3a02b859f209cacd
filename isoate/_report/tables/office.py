"""What the Word and Excel writers share."""

import importlib
import re
import unicodedata

from isoate._report.tables.cells import Cell, Number

# The approximate widths of characters in Times; any other is half an em.
_EMS = {
    **dict.fromkeys(" .,:;'|ijlt", 0.28),
    **dict.fromkeys("()[]-frI", 0.34),
    **dict.fromkeys("ABCDEFGHKLNOPQRTUVXYZw", 0.72),
    **dict.fromkeys("mMW%@&", 0.9),
    **dict.fromkeys("\u2212+<>=", 0.57),
}


def require(module: str, package: str, method: str) -> None:
    """Import an optional library, or say how to install it."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{method} needs {package}. Install it with: pip install "isoate[office]", or '
            f"pip install {package}"
        ) from error


def ems(text: str) -> float:
    """Estimate the width of text in Times, in units of the type size."""
    return sum(1 if unicodedata.east_asian_width(c) in "WF" else _EMS.get(c, 0.5) for c in text)


def room(text: str) -> float:
    """Return the width to allow, in ems, with a margin in case a wider font replaces Times."""
    return 1.3 * ems(text)


def hanging(cell: Cell) -> str:
    """Return the bracket and stars that follow a number's last digit."""
    if not isinstance(cell, Number):
        return ""
    return re.sub(r"^.*?([)\]]*)$", r"\1", cell.text) + cell.stars
