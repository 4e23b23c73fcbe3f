"""`sparse-kf train`: a recipe from a YAML file, flags, or both."""

import sys
from importlib import resources
from pathlib import Path

import jsonargparse

from unrolled.training.recipe import Recipe

_BUILT_IN = Path(str(resources.files("unrolled") / "training" / "recipes"))


def run(argv: list[str]) -> None:
    recipe = _parse(argv)
    from unrolled.training.run import train

    try:
        train(recipe, progress=sys.stdout.isatty())
    except KeyboardInterrupt:
        if (stored := Path(recipe.output, "recipe.yaml")).exists():
            print(f"To go on from the last finished epoch: sparse-kf train --recipe {stored} --resume", file=sys.stderr)
        raise
    print(f"Wrote {Path(recipe.output) / 'tracker.safetensors'}; use it with sparse-kf track --checkpoint.")


def _parse(argv: list[str]) -> Recipe:
    recipes = {path.stem: str(path) for path in sorted(_BUILT_IN.glob("*.yaml"))}
    parser = jsonargparse.ArgumentParser(
        prog="sparse-kf train", description="Train a tracker. Flags override the recipe.", exit_on_error=False
    )
    parser.add_argument("--recipe", action="config", help=f"A YAML file, or one of: {', '.join(recipes)}.")
    parser.add_class_arguments(Recipe, skip={"output", "resume"}, as_group=False)
    parser.add_argument("-o", "--output", default=Recipe.output, help="The folder for checkpoints and logs.")
    parser.add_argument("--resume", action="store_true", help="Go on from the last checkpoint in the output folder.")
    words = _normalised(argv, recipes)
    try:
        values = parser.parse_args(words).as_dict()
    except jsonargparse.ArgumentError as error:
        raise ValueError(str(error)) from error
    given = values.pop("recipe")
    names_output = any(word.startswith(("-o", "--ou")) for word in words)  # also -oRUN, -o=RUN and abbreviations
    # A run's own recipe names the folder where it began, which after a copy or a move is another run's.
    if given and not names_output and values["resume"] and _is_a_runs_own(Path(words[1])):
        values["output"] = str(Path(words[1]).parent)
    return Recipe(**values)


def _is_a_runs_own(recipe: Path) -> bool:
    return recipe.name == "recipe.yaml" and any(recipe.with_name(name).exists() for name in ("last.ckpt", "logs"))


def _normalised(argv: list[str], recipes: dict[str, str]) -> list[str]:
    """Take `--noise-var` for `--noise_var`, as the other commands spell it, and put the recipe before the flags."""
    words = []
    for word in argv:
        flag, *value = word.split("=", 1)
        words += [f"--{flag[2:].replace('-', '_')}", *value] if word.startswith("--") else [word]
    if "--recipe" not in words[:-1]:
        return words
    at = words.index("--recipe")
    return ["--recipe", recipes.get(words[at + 1], words[at + 1]), *words[:at], *words[at + 2 :]]
