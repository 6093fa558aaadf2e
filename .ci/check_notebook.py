"""Run the example notebook in a real kernel, and check what its cells show."""

import os
import re
import tempfile
from pathlib import Path
from urllib.request import urlopen

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).resolve().parents[1] / "examples" / "first-fit.ipynb"


def main() -> None:
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    client = NotebookClient(notebook, timeout=600)
    with (
        tempfile.TemporaryDirectory() as scratch,
        client.setup_kernel(cwd=scratch, env=os.environ | {"TMPDIR": scratch}),
    ):
        for index, cell in enumerate(notebook.cells):
            client.execute_cell(cell, index)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        pages = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
        with urlopen(re.search(r'<iframe src="(http://localhost:[^"&]+)', pages)[1]) as frame:
            assert "HttpOnly" in frame.headers["Set-Cookie"]
    assert not [output.text for output in outputs if output.get("name") == "stderr"], outputs
    assert "Finished" in [output.data["text/plain"] for output in outputs if output.output_type == "display_data"]
    assert "associated with age" in pages and "data:image/png" in pages and "n_positive" in pages
    print("The example notebook shows a fit's progress, its result and the dashboard.")


if __name__ == "__main__":
    main()
