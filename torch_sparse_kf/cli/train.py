"""`sparse-kf train`: a recipe from a YAML file, flags, or both."""

import sys
from pathlib import Path

import jsonargparse

from unrolled.training.recipe import SHIPPED, Recipe, in_its_own_folder


def run(argv: list[str]) -> None:
    recipe = _parse(argv)
    from unrolled.training.run import train

    kept = Path(recipe.output, "tracker.safetensors")
    before = kept.read_bytes() if kept.exists() else None
    try:
        train(recipe, progress=sys.stdout.isatty())
    except KeyboardInterrupt:
        if (stored := Path(recipe.output, "recipe.yaml")).exists():
            print(f"To go on from the last finished epoch: sparse-kf train --recipe {stored} --resume", file=sys.stderr)
        raise
    if before is not None and kept.read_bytes() == before:
        print(f"Kept {kept} as it was, since no new epoch validated better. Raise --epochs or --minutes to go on.")
    else:
        print(f"Wrote {kept}; use it with sparse-kf track --checkpoint.")


def _parse(argv: list[str]) -> Recipe:
    parser = jsonargparse.ArgumentParser(
        prog="sparse-kf train", description="Train a tracker. Flags override the recipe.", exit_on_error=False
    )
    parser.add_argument("--recipe", action="config", help=f"A YAML file, or one of: {', '.join(SHIPPED)}.")
    parser.add_class_arguments(Recipe, skip={"output", "resume"}, as_group=False)
    parser.add_argument("-o", "--output", default=Recipe.output, help="The folder for checkpoints and logs.")
    parser.add_argument("--resume", action="store_true", help="Go on from the last checkpoint in the output folder.")
    words = _normalised(argv)
    try:
        values = parser.parse_args(words).as_dict()
    except jsonargparse.ArgumentError as error:
        raise ValueError(str(error)) from error
    given = values.pop("recipe")
    names_output = any(word.startswith(("-o", "--ou")) for word in words)  # also -oRUN, -o=RUN and abbreviations
    return Recipe(**in_its_own_folder(Path(words[1]), values) if given and not names_output else values)


def _normalised(argv: list[str]) -> list[str]:
    """Take `--noise-var` for `--noise_var`, as the other commands spell it, and put the recipe before the flags."""
    words = []
    for word in argv:
        flag, *value = word.split("=", 1)
        words += [f"--{flag[2:].replace('-', '_')}", *value] if word.startswith("--") else [word]
    if "--recipe" not in words[:-1]:
        return words
    at = words.index("--recipe")
    return ["--recipe", str(SHIPPED.get(words[at + 1], words[at + 1])), *words[:at], *words[at + 2 :]]
