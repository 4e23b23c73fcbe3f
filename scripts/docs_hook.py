"""A mkdocs hook: `::: package.*` documents each name in that package's `__init__.pyi`."""

import re
from pathlib import Path


def on_page_markdown(markdown, **_):
    def expand(match):
        stub = Path(__file__).parents[1].joinpath(*match[1].split("."), "__init__.pyi").read_text()
        names = sorted(re.findall(r"from (\S+) import (\w+)", stub), key=lambda pair: pair[1].lower())
        return "\n\n".join(f"::: {match[1]}{module}.{name}" for module, name in names)

    return re.sub(r"^::: (\S+)\.\*$", expand, markdown, flags=re.MULTILINE)
