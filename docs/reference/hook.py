"""A mkdocs hook: `::: package.*` documents each name in that package's `__init__.pyi`."""

import re
from pathlib import Path


def exported(package):
    """Each name of a package's stub, with the path of its definition."""
    stub = Path(__file__).parents[2].joinpath(*package.split("."), "__init__.pyi").read_text()
    return {name: f"{package}{module}.{name}" for module, name in re.findall(r"from (\S+) import (\w+)", stub)}


def on_page_markdown(markdown, **_):
    def expand(match):
        paths = exported(match[1])
        # What the top package offers too is documented there, once.
        above = exported(match[1].split(".")[0]).values() if "." in match[1] else ()
        return "\n\n".join(f"::: {paths[name]}" for name in sorted(paths, key=str.lower) if paths[name] not in above)

    return re.sub(r"^::: (\S+)\.\*$", expand, markdown, flags=re.MULTILINE)
