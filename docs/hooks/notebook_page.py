"""Run a notebook, and write it with its outputs as a page. A cell that fails stops the build."""

import json
import os
import re
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
from nbclient import NotebookClient

PLOTLY = "assets/plotly.min.js"  # copied from the installed package
_FIGURE = "application/vnd.plotly.v1+json"


def run_notebook(path: Path) -> str:
    """The Markdown of a page one folder below the site's root."""
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as scratch:
        client = NotebookClient(
            notebook,
            timeout=600,
            resources={"metadata": {"path": scratch}},
        )
        client.km = client.create_kernel_manager()
        if os.name == "posix":  # no port to listen on
            client.km.transport, client.km.ip = "ipc", str(Path(scratch) / "kernel")
        client.execute(env={**os.environ, "PLOTLY_RENDERER": "plotly_mimetype"}, cleanup_kc=True)
    parts = []
    for cell in notebook.cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        parts += [f'<div class="output">{_html(each)}</div>' for each in cell.get("outputs", ())]
    parts.insert(1, f'<script src="../{PLOTLY}"></script>')
    return "\n\n".join(parts)


def _html(output: Any) -> str:
    data = output.get("data", {})
    if _FIGURE in data:
        figure = {**data[_FIGURE], "config": {"responsive": True, "displayModeBar": False}}
        text = json.dumps(figure).replace("<", "\\u003c")
        place = "document.currentScript.previousElementSibling"
        return f"<div></div><script>Plotly.newPlot({place}, {text})</script>"
    if "text/html" in data:
        # The theme styles only tables that have no class.
        return re.sub(r"<table[^>]*>", "<table>", data["text/html"])
    text = output.get("text") or data["text/plain"]
    # A warning comes with the kernel's temporary file, and an echo of the line.
    text = re.sub(r"^\S+:\d+: (\w+Warning: .*\n)(?:  .*\n)?", r"\1", text, flags=re.M)
    return f"<pre>{escape(text)}</pre>"
