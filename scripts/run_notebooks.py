"""Run the tutorials and the manual's examples: run_notebooks.py [--save] [file ...]"""

import argparse
import re
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
FILES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")])]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
WARNING_LOCATION = re.compile(r"^\S+\.py:\d+: (.*\n)(?:  .*\n)?", re.MULTILINE)


def read(path):
    if path.suffix == ".ipynb":
        return nbformat.read(path, as_version=4)
    examples = EXAMPLE.findall(path.read_text(encoding="utf-8"))
    return nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(x) for x in examples])


def run(path, save):
    notebook, start = read(path), time.perf_counter()
    if not notebook.cells:
        return
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if save and path.suffix == ".ipynb":
        for output in (x for cell in notebook.cells for x in cell.get("outputs", ())):
            if output.get("name") == "stderr":
                output.text = WARNING_LOCATION.sub(r"\1", output.text)
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=FILES)
    parser.add_argument("--save", action="store_true", help="store the new outputs")
    options = parser.parse_args()
    for path in options.files:
        run(path, options.save)
