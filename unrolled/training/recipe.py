"""Everything that describes a training run. Importing this module does not import torch."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import yaml


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A training run. Each field is a key of a YAML recipe, and a flag of `sparse-kf train`.

    Attributes:
        data: A folder of clips or of measurement files, one such file, or a list of these. Or the name of a scene,
            such as moving-targets; or in Python any data of `compare`, such as a simulation or (x, y, A).
        val: The same for validation. By default the end of each training clip is held out.
        output: The folder for checkpoints and logs.
        source: What a folder or a list holds: clips, measurement files, sequences, or torchvision's Moving MNIST.
        reading: Options of `load_measurements`, such as {matrix: A.csv}; or of the scene, such as {sparsity: 10}.
        model: rwl1-df, bpdn-df or learned-reweighting, each unrolled; learned or imager; kalman or learned-gain,
            for sequences; one of your own; auto, the model of init or else the pretrained one that suits the data;
            or auto-dynamics, which is `learn_dynamics`, and takes only data, val, reading, minutes, seed and output.
        options: The model's arguments, such as {layers: 10, dynamics: corrected-motion}.
        init: A checkpoint or a pretrained tracker's name, to start from. Parts that it lacks start afresh.
        epochs: Stop after so many epochs.
        minutes: Or after so long, if that comes first.
        epoch_batches: Batches an epoch; each epoch ends with a validation and a checkpoint.
        batch_size: Windows a batch in each process, or a pair for a CPU and a CUDA GPU. Measurement files give one.
        frames: The length of a window.
        crop: Its side.
        shrink: Each clip is used once for each of these reductions of its size.
        tallest: A clip with more rows is first reduced until it has no more. That merges interlaced fields too.
        augment: Mirror, invert and shake the windows.
        generated: The share of windows that are generated scenes.
        cut_probability: The share of windows with a scene cut.
        still_probability: The share in which nothing moves.
        skip_probability: The share that skips frames, so that everything changes two to five times as fast.
        flaw_probability: The share of batches whose instrument has flaws, such as bad readings or a wrong calibration.
        operators: To draw from: any instrument of `measure`; or any-camera, any-scanner, any-snapshot.
        rate: Measurements for each unknown, or a range. It is 0.25 for clips, and a scene has its own.
        noise_var: The noise variance, or a range. It is 1e-4 for clips, and a scene has its own.
        holdout: Train without the truth, by predicting this share of the measurements. 0.1 for measurement files.
        loss: error; likelihood, which is the default for sequences that have no truth; or prediction.
        horizon: The loss prediction scores up to so many frames ahead.
        lr: The peak learning rate of all parts. By default each has its own, such as 0.002 for a network.
        constants_lr: That of the constants alone.
        optimizer: adam, or muon for the convolutions' weights.
        truncate: Frames to backpropagate through before each update.
        recompute: Gradient checkpointing: less memory, more time.
        precision: 32-true or bf16-mixed.
        accelerator: cpu, cuda or auto.
        devices: Processes or GPUs; more than one uses DDP. Under torchrun or srun, theirs are used.
        workers: DataLoader processes. By default up to 8 simulate the data for a CUDA GPU on Linux, and else none.
        resume: Go on from the last checkpoint in output.
        seed: Of the data.

    Examples:
        >>> Recipe(data="clips", model="learned", minutes=30).crop
        64
    """

    data: str | list[str]
    val: str | list[str] | None = None
    output: str = "runs/tracker"
    source: Literal["clips", "measurements", "sequences", "moving-mnist"] = "clips"
    reading: dict[str, Any] = field(default_factory=dict)
    model: str = "rwl1-df"
    options: dict[str, Any] = field(default_factory=dict)
    init: str | None = None
    epochs: int = 8
    minutes: float | None = None
    epoch_batches: int = 25
    batch_size: int | list[int] = field(default_factory=lambda: [4, 32])
    frames: int = 8
    crop: int = 64
    shrink: list[int] = field(default_factory=lambda: [1])
    tallest: int | None = None
    augment: bool = True
    generated: float = 0.0
    cut_probability: float = 0.0
    still_probability: float = 0.0
    skip_probability: float = 0.0
    flaw_probability: float = 0.0
    operators: list[str] = field(default_factory=lambda: ["scrambled"])
    rate: float | list[float] | None = None
    noise_var: float | list[float] | None = None
    holdout: float | None = None
    loss: Literal["error", "likelihood", "prediction"] | None = None
    horizon: int = 1
    lr: float | None = None
    constants_lr: float | None = None
    optimizer: Literal["adam", "muon"] = "adam"
    truncate: int = 1
    recompute: bool = False
    precision: Literal["32-true", "bf16-mixed"] = "32-true"
    accelerator: Literal["cpu", "cuda", "auto"] = "auto"
    devices: int = 1
    workers: int | None = None
    resume: bool = False
    seed: int = 0


SHIPPED = {path.stem: path for path in sorted(Path(__file__).with_name("recipes").glob("*.yaml"))}


def load_recipe(recipe: str | os.PathLike[str], **fields: Any) -> Recipe:
    """The recipe that `sparse-kf train --recipe` would run.

    Args:
        recipe: A YAML file, or the name of a shipped recipe. A run's own `recipe.yaml` with `resume=True` goes on in
            the folder where it lies.
        **fields: Those of `Recipe`, in place of the file's. A shipped recipe needs `data`.

    Examples:
        >>> load_recipe("fine-tune", data="scans", minutes=2).source
        'measurements'
    """
    import jsonargparse  # training itself does not need it

    if not (path := SHIPPED.get(str(recipe), Path(recipe))).is_file():
        raise FileNotFoundError(f"the recipe {recipe} is neither a file nor one of {', '.join(SHIPPED)}")
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Recipe)
    try:
        stored = jsonargparse.get_loader("yaml")(path.read_text(encoding="utf-8"))  # PyYAML's takes 1e-4 for a word
        if not isinstance(stored, dict):
            raise ValueError(f"{path} must hold a recipe's fields, as in `epochs: 8`")
        values = parser.parse_object(stored | json.loads(json.dumps(fields, default=os.fspath))).as_dict()
    except (jsonargparse.ArgumentError, yaml.YAMLError) as error:
        raise ValueError(f"cannot use the recipe {recipe}: {error}") from error
    return Recipe(**values if "output" in fields else in_its_own_folder(path, values))


def in_its_own_folder(path: Path, values: dict[str, Any]) -> dict[str, Any]:
    """A run's own recipe names the folder where it began, which after a copy or a move is another run's."""
    is_a_runs = path.name == "recipe.yaml" and any(path.with_name(name).exists() for name in ("last.ckpt", "logs"))
    return values | {"output": str(path.parent)} if values["resume"] and is_a_runs else values
