"""The site's pages that are not files in docs/: the README, the examples and the API reference."""

import inspect
import re
from pathlib import Path
from typing import Any, get_args

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from notebook_page import PLOTLY, run_notebook
from plotly.offline import get_plotlyjs

import carrywise

ROOT = Path(__file__).parents[2]
_LANGUAGES = {".py": "python", ".toml": "toml"}


def on_files(files: Files, config: MkDocsConfig) -> None:
    def add(name: str, content: str, inclusion: Any = InclusionLevel.INCLUDED) -> None:
        files.append(File.generated(config, name, content=content, inclusion=inclusion))

    readme = (ROOT / "README.md").read_text("utf-8")
    add("index.md", readme.replace("](docs/", "]("))
    add("reference.md", reference())
    add(PLOTLY, get_plotlyjs())
    for path in sorted((ROOT / "examples").rglob("*")):
        name = path.relative_to(ROOT).as_posix()
        if path.suffix == ".ipynb" and path.parent.name == "examples":
            add(_page_of(name), run_notebook(path).replace("](../docs/", "](../"))
        elif language := _LANGUAGES.get(path.suffix):
            source = f"# {name}\n\n````{language}\n{path.read_text('utf-8')}````\n"
            add(_page_of(name), source, InclusionLevel.NOT_IN_NAV)


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for a reader of the repository. Point them at the site's pages."""
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\]\((?:\.\./)?(examples/[^)#]+)", lambda m: f"]({_page_of(m[1])}", markdown)


def reference() -> str:
    """Every public name, and the classes that the functions return."""
    names = [getattr(carrywise, name) for name in dir(carrywise)]
    functions = [each for each in names if not inspect.isclass(each)]
    returned = [inspect.signature(each, eval_str=True).return_annotation for each in functions]
    results = {
        kind: None
        for hint in returned
        for kind in (hint, *get_args(hint))
        if inspect.isclass(kind) and kind.__module__.startswith("carrywise.") and kind not in names
    }
    sections: dict[str, Any] = {
        "Functions": functions,
        "Classes": filter(inspect.isclass, names),
        "Results": results,
    }
    lines = ["# Functions and classes", "[Python API](api.md) says how these fit together."]
    for title, members in sections.items():
        lines += [f"## {title}", *(f"::: {each.__module__}.{each.__name__}" for each in members)]
    return "\n\n".join(lines)


def _page_of(example: str) -> str:
    return f"{example.removesuffix('.ipynb')}.md"
