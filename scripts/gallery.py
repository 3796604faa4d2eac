"""Run the gallery's examples, each in a process of its own, and save their figures in the manual.

python -m scripts.gallery [NAME ...]

A name is that of a figure, such as ``ages``. The script also prints how long each example took.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
FIGURES = DOCS / "figures" / "gallery"

if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    page = (DOCS / "gallery.md").read_text(encoding="utf-8")
    for example in re.findall(r"(?ms)^```python\n(.*?)^```", page):
        (name,) = re.findall(r'savefig\("(\w+)\.png"\)', example)
        if name in sys.argv or len(sys.argv) == 1:
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", example], cwd=FIGURES, check=True)
            print(f"{name} took {time.perf_counter() - began:.0f} s\n", flush=True)
