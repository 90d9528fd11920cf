"""Let search work on pages opened straight from the disk, with no script from another site.

A browser will not start a worker from a file there, but it will from text held in the page.
"""

import json
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority

# The theme fetches its own remedy from a CDN unless a script has "iframe-worker" in its name.
SCRIPT = "assets/instead-of-iframe-worker.js"


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [SCRIPT]


def on_post_build(config: MkDocsConfig, **_: Any) -> None:
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    source = json.dumps(worker.read_text("utf-8"))
    (site / SCRIPT).write_text(
        'if (location.protocol === "file:") window.Worker = class extends Worker {\n'
        f"  constructor() {{ super(URL.createObjectURL(new Blob([{source}]))); }}\n"
        "};\n"
    )
