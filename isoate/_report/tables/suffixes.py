"""Check that a file's suffix agrees with the format being written."""

import os
from pathlib import PurePath

from isoate._util.findings import shown
from isoate.exceptions import OptionError

_WRITTEN = {
    "as_text": (".txt",),
    "as_latex": (".tex", ".ltx"),
    "as_html": (".html", ".htm"),
    "as_markdown": (".md", ".markdown", ".qmd", ".rmd"),
    "as_csv": (".csv",),
    "as_docx": (".docx",),
    "as_xlsx": (".xlsx",),
}
# Formats that we do not write, under the method that comes nearest.
_NOT_WRITTEN = {
    "as_latex": (".pdf",),
    "as_csv": (".tsv",),
    "as_docx": (".doc", ".docm", ".odt", ".rtf"),
    "as_xlsx": (".xls", ".xlsm", ".xlsb", ".ods"),
}


def check_path(method: str, path: object) -> None:
    """Raise if ``path`` is not a file name, or has the suffix of another known format."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be a file name; found {shown(path)}.")
    name = PurePath(os.fsdecode(path))
    suffix = name.suffix.lower()
    if suffix in _WRITTEN[method] or (method, suffix) == ("as_csv", ".txt"):
        return
    for right, suffixes in _WRITTEN.items():
        if suffix in suffixes:
            advice = f"Use {right}(), or end the name in {_WRITTEN[method][0]}."
        elif suffix in _NOT_WRITTEN.get(right, ()):
            advice = (
                f"No method writes {suffix}; the nearest is {right}(), to a {suffixes[0]} file."
            )
        else:
            continue
        raise OptionError(
            f"{method}() writes {_WRITTEN[method][0]} files; found the name {name.name!r}. {advice}"
        )
