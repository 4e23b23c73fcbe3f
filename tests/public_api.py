"""Prints the public names, their arguments and the command's flags as JSON.

`tests/fixtures/api/` holds this listing for each release, and a test fails if the present code breaks one.
"""

import dataclasses
import importlib.util
import inspect
import json
import re
from pathlib import Path

PACKAGES = (
    "torch_sparse_kf",
    "torch_sparse_kf.data",
    "torch_sparse_kf.operators",
    "torch_sparse_kf.solvers",
    "torch_sparse_kf.running",
    "unrolled",
)
MODULES = ("torch_sparse_kf.metrics", "torch_sparse_kf.plots", "torch_sparse_kf.evaluation", "torch_sparse_kf.extend")
MODULES += tuple(f"torch_sparse_kf.extend.{room}" for room in ("flow", "gaussian", "kernels"))


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith(("torch_sparse_kf", "unrolled"))


def public_objects():
    """Yield each public name with its object, and each public member of a public class."""
    for path in PACKAGES + MODULES:
        if importlib.util.find_spec(path) is None:
            continue
        module = importlib.import_module(path)
        defined = [name for name, thing in vars(module).items() if getattr(thing, "__module__", None) == path]
        for name in getattr(module, "__all__", defined):
            if name.startswith("_"):
                continue
            yield f"{path}.{name}", (thing := getattr(module, name))
            for parent in filter(is_ours, thing.__mro__) if inspect.isclass(thing) else ():
                for member in {*vars(parent), *vars(parent).get("__annotations__", ())}:
                    if not member.startswith("_"):
                        yield f"{path}.{name}.{member}", getattr(thing, member, None)


def arguments(thing):
    """`[name, kind, default]` for each, or `None` for what a user cannot call."""
    if not callable(thing) or not is_ours(thing):
        return None
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return None
    if any(each.name.startswith("_") and each.default is each.empty for each in parameters):
        return None
    return [
        [
            each.name,
            each.kind.name,
            None if each.default is each.empty else re.sub(r" at 0x\w+", "", repr(each.default)),
        ]
        for each in parameters
    ]


def flags():
    """For each command, each flag's `[required, default, choices]`."""
    from torch_sparse_kf.cli.arguments import build_parser
    from unrolled import Recipe

    found = {}
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = [action.required, repr(action.default), sorted(action.choices or ())]
    for field in dataclasses.fields(Recipe):
        required = field.default is field.default_factory is dataclasses.MISSING
        found[f"train --{field.name}"] = [required, None, []]
    for recipe in Path(importlib.import_module("unrolled").__file__).parent.rglob("recipes/*.yaml"):
        found[f"train --recipe {recipe.stem}"] = [False, None, []]
    return found


def listing():
    return {"names": {name: arguments(thing) for name, thing in public_objects()}, "flags": flags()}


def breaks(old, new):
    """Yield a sentence for each way in which a program written against `old` could fail with `new`."""
    for name, before in old["names"].items():
        if name not in new["names"]:
            yield f"{name} is gone"
        elif before is not None:
            yield from (f"{name}: {cause}" for cause in _argument_breaks(before, new["names"][name] or []))
    for flag, (required, default, choices) in old["flags"].items():
        if flag not in new["flags"]:
            yield f"{flag} is gone"
            continue
        now_required, now_default, now_choices = new["flags"][flag]
        if now_required > required or now_default != default or (now_choices and not set(choices) <= set(now_choices)):
            yield f"{flag} has changed"
    commands = {flag.split()[0] for flag in old["flags"]}
    for flag, (required, _, _) in new["flags"].items():
        if required and flag not in old["flags"] and flag.split()[0] in commands:
            yield f"{flag} is new and required"


def _argument_breaks(before, after):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(after)}
    for place, (name, kind, default) in enumerate(before):
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and not kind.startswith("VAR") and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"the default of {name} has changed"
    for name in now.keys() - {name for name, _, _ in before}:
        if now[name][2] is None and not now[name][1].startswith("VAR"):
            yield f"{name} is new and required"


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f"{json.dumps(key)}: {json.dumps(rows[key])}" for key in sorted(rows)) + "\n}"
        for title, rows in listing().items()
    )
    print("{" + ",\n".join(sections) + "}")
