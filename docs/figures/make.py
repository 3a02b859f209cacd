"""Redraw the manual's figures by running the examples on its pages."""

import doctest
import os
import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

from isoate import IsoateWarning

HERE = Path(__file__).resolve().parent
DOCUMENT = (
    r"\documentclass{article}\usepackage{booktabs}\pagestyle{empty}"
    r"\begin{document}\input{table}\end{document}"
)

warnings.simplefilter("ignore", IsoateWarning)
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    for page in (
        "quickstart",
        "cohort",
        "panels",
        "instruments",
        "study",
        "overlap",
        "tables",
    ):
        names = {}
        text = (HERE.parent / f"{page}.md").read_text("utf-8")
        for kind, code in re.findall(r"^```(python|pycon)\n(.*?)^```", text, re.M | re.S):
            exec(code if kind == "python" else doctest.script_from_examples(code), names)
    Path("page.tex").write_text(DOCUMENT)
    subprocess.run(["pdflatex", "-interaction=batchmode", "page"], check=True)
    crop = ["-r", "130", "-x", "220", "-y", "220", "-W", "660", "-H", "480"]
    subprocess.run(
        ["pdftoppm", "-png", "-gray", "-singlefile", *crop, "page.pdf", "table"], check=True
    )
    for figure in Path().glob("*.png"):
        shutil.copy(figure, HERE)
    os.chdir(HERE)
