"""Escape a user's text, so that no output format reads it as markup or as a formula."""

import html
import re
import unicodedata

from isoate._report.tables.cells import Latex, one_line
from isoate._util.findings import Finding, announce, listed, shown
from isoate.exceptions import ExportWarning, OptionError

_LATEX = {
    **{character: "\\" + character for character in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    # After a row's closing backslashes, these would be read as arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\u2003": r"\hspace*{1em}",
    "\u2212": "$-$",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2260": r"$\neq$",
    "\u2248": r"$\approx$",
    "\u221e": r"$\infty$",
    "\u03bf": "o",
    "\u03c2": r"$\varsigma$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
for _name in _GREEK.split():
    _case = "CAPITAL" if _name[0].isupper() else "SMALL"
    _letter = unicodedata.lookup(f"GREEK {_case} LETTER {_name.upper().replace('MBD', 'MD')}")
    _LATEX[_letter] = f"$\\{_name}$"

# Accents that pdflatex's default font encoding has, by their combining character.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
# Other non-ASCII characters that pdflatex accepts unescaped.
_SUPPORTED = set(
    "\u00a1\u00a2\u00a3\u00a5\u00a7\u00a9\u00aa\u00ae\u00b0\u00b1\u00b2\u00b3\u00b5\u00b6\u00b7"
    "\u00b9\u00ba\u00bc\u00bd\u00be\u00bf\u00c6\u00d7\u00d8\u00df\u00e6\u00f7\u00f8\u0131\u0141"
    "\u0142\u0152\u0153\u0218\u0219\u021a\u021b\u2013\u2014\u2018\u2019\u201c\u201d\u2020\u2021"
    "\u2022\u2026\u2030\u20ac\u2122\u2192"
)


def latex(text: str) -> str:
    """Escape for LaTeX, unless the text is marked as LaTeX."""
    if isinstance(text, Latex):
        return text.code
    escaped = "".join(_latex_character(c) or _placeholder(c) for c in one_line(text))
    # Separate consecutive hyphens, which LaTeX would join into a dash.
    return re.sub(r"-(?=-)", "-{}", escaped)


def unsettable(text: str) -> set[str]:
    """Find the characters that pdflatex has no glyph for."""
    if isinstance(text, Latex):
        return set()
    return {character for character in one_line(text) if not _latex_character(character)}


def latex_key(label: str) -> str:
    """Check a cross-reference key, which LaTeX cannot escape."""
    if not isinstance(label, str) or not re.fullmatch(r"[\w:./+ -]+", label, re.ASCII):
        raise OptionError(
            "label is a key for LaTeX's \\ref, so it may hold only letters, digits, spaces and "
            f"_ : . / + -; found {shown(label)}. For a title, use caption=."
        )
    return label


def html_text(text: str) -> str:
    """Escape for HTML. A dollar sign gets its own span, or Jupyter would start mathematics."""
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def markdown(text: str) -> str:
    """Escape for a cell of a Markdown table, or for a paragraph."""
    escaped = re.sub(r"[\\`*_{}\[\]<>|#&~^$]", r"\\\g<0>", one_line(text).strip(" "))
    escaped = escaped.replace("\u2003", "&emsp;")
    # Escape a leading marker, which would start a list or underline a heading.
    return re.sub(r"^(\d*)([-+.)=])(?=\s|$|[-=])", r"\1\\\2", escaped)


def xml_text(text: str) -> str:
    """Replace what the XML inside Word and Excel files cannot hold."""
    return re.sub(r"[\ufffe\uffff]", "\ufffd", utf8_text(one_line(text)))


def utf8_text(text: str) -> str:
    """Replace lone surrogates, which UTF-8 cannot encode, and warn of it."""
    surrogate = re.compile(r"[\ud800-\udfff]")
    lost = sorted({f"U+{ord(each):04X}" for each in surrogate.findall(text)})
    if lost:
        cause = f"A file cannot hold {listed(lost, quote=False)}, so it has U+FFFD in that place."
        remedy = "Read the data again with the encoding that they were saved in."
        announce([Finding(cause, ExportWarning, remedy)])
    return surrogate.sub("\ufffd", text)


def csv_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula else str(text)


def _latex_character(character: str) -> str | None:
    """Return the LaTeX for one character, or None if pdflatex's default fonts lack it."""
    if character in _LATEX:
        return _LATEX[character]
    if character.isascii() or character in _SUPPORTED:
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if not (marks and base.isascii() and base.isalpha() and set(marks) <= set(_ACCENTS)):
        return None
    if ord(character) < 0x180:
        return character
    for mark in marks:
        base = f"\\{_ACCENTS[mark]}{{{base}}}"
    return base


def _placeholder(character: str) -> str:
    # XeLaTeX and LuaLaTeX define \Umathchar, and can set any character.
    return rf"\ifdefined\Umathchar {character}\else{{[U+{ord(character):04X}]}}\fi{{}}"
