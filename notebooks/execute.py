"""Runs every notebook here, and fails on the first error. With --save, stores the outputs."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

try:
    import nbclient
    import nbformat
except ImportError:
    sys.exit('Running the notebooks needs an extra: pip install ".[notebooks]" in the checkout')


def execute(path: Path, save: bool) -> str:
    notebook = nbformat.read(path, as_version=4)
    options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
    nbclient.NotebookClient(notebook, kernel_name="python3", **options).execute()
    for cell in notebook.cells:
        # Progress bars and the file names in warnings mean nothing to a reader.
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if save:
        nbformat.write(notebook, path)
    return f"ran {path.name}"


if __name__ == "__main__":
    paths = sorted(Path(__file__).parent.glob("*.ipynb"))
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(execute, paths, ["--save" in sys.argv] * len(paths)):
            print(line, flush=True)
