"""Run a script from the gallery in a terminal, and save its figures and files.

Usage: python run_example.py <script> <folder for the figures>
"""

import contextlib
import runpy
import sys
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

script, folder = map(Path, sys.argv[1:])
folder.mkdir(parents=True, exist_ok=True)
plt.switch_backend("agg")
warnings.formatwarning = lambda message, kind, *_: (
    textwrap.fill(f"{kind.__name__}: {message}", 88) + "\n\n"
)
location = script.resolve()
with contextlib.chdir(folder):
    runpy.run_path(str(location))

for number in plt.get_fignums():
    plt.figure(number).savefig(folder / f"{script.stem}_{number}.png", dpi=130)
print()
for page in folder.glob("*.html"):
    print(f"Open {page} in a browser.")
print(f"The figures are in {folder}, and {script} explains each step.")
