"""How files are to be tracked, and the checks that keep outputs off inputs before any work is done."""

import dataclasses
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from torch_sparse_kf._checks import check_choice, check_count
from torch_sparse_kf.catalog import AUTO
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays.stored import pair_of
from torch_sparse_kf.data.clips.clip import write_clip
from torch_sparse_kf.data.clips.dicom import is_own_series
from torch_sparse_kf.data.clips.images import IMAGE_SUFFIXES
from torch_sparse_kf.data.readers import load_measurements
from torch_sparse_kf.spec import Candidate, FilterLike

PRECISIONS = {"32": None, "bf16": torch.bfloat16, "16": torch.float16}
_FILE_OPTIONS = ("matrix", "psf", "mask", "noise_scan", "trajectory", "maps")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """All that `track_file` and `track_files` need to know beside the paths.

    Attributes:
        filter: A name, the `Path` of a checkpoint, a `Filter`, a `Tracker`, or a `Candidate`, which also holds
            arguments. By default it is "auto", or in a resumed run the filter that wrote the state.
        reading: For `load_measurements`, such as `{"causal": True}` or `{"psf": "psf.npy"}`.
        lag: Estimate each frame with so many later ones too.
        smooth: Estimate every frame from the whole recording.
        forecast: Append so many predicted frames to the output. Any filter gives error bars for them.
        start: The first frame to track; by default 0, or where a resumed state stopped.
        frames: Track at most so many frames.
        device: Where to track: "cpu", "cuda", "cuda:1" or "mps".
        precision: Of a learned network: "32", "bf16" or "16".
        patient: Copy the patient's and the study's details from an ISMRMRD header into DICOM outputs.
        candidate: The `filter` as a `Candidate`. It is not an argument.

    Examples:
        >>> Settings(filter="tv-window", lag=3, reading={"spokes": 13}).lag
        3
    """

    filter: FilterLike | Candidate | None = None
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    lag: int = 0
    smooth: bool = False
    forecast: int = 0
    start: int | None = None
    frames: int | None = None
    device: torch.device | str = dataclasses.field(default="cpu", repr=False)
    precision: str = "32"
    patient: bool = False
    candidate: Candidate = dataclasses.field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_choice("precision", self.precision, PRECISIONS)
        check_count("lag", self.lag, minimum=0)
        check_count("forecast", self.forecast, minimum=0)
        check_count("start", self.start or 0, minimum=0)
        check_count("frames", self.frames, optional=True)
        if sum(map(bool, (self.reading.get("causal"), self.lag, self.smooth))) > 1:
            raise ValueError("--causal, --lag and --smooth each say how far to look ahead; give one of them")
        given = AUTO if self.filter is None else self.filter
        object.__setattr__(self, "candidate", given if isinstance(given, Candidate) else Candidate(given))
        if "shape" in self.candidate.arguments and isinstance(self.candidate.filter, str):
            raise ValueError("shape is no argument of a filter; it is an option of reading, --shape")

    def opened(self, path: Path) -> Acquisition:
        """The recording in a file. For a checkpoint, one with no `A` holds the sites themselves."""
        return load_measurements(path, **{"sites": isinstance(self.candidate.filter, Path) or None, **self.reading})

    def side_inputs(self) -> list[Path]:
        """The files that are read beside the measurements."""
        source = self.candidate.filter
        return instrument_files(self.reading) + ([source] if isinstance(source, Path) else [])

    def check_std(self, std: object) -> None:
        if std and self.lag:
            raise ValueError("--std is that of the newest frame, so it cannot go with --lag")


def instrument_files(reading: Mapping[str, Any]) -> list[Path]:
    """The files that these options of `load_measurements` name."""
    given = [Path(reading[name]) for name in _FILE_OPTIONS if reading.get(name)]
    return [path if path.exists() else pair_of(path)[0] for path in given]  # BART names arrays without a suffix


def with_headers(paths: Iterable[Path | None]) -> list[Path]:
    """With both files of each of BART's arrays."""
    given = [path for path in paths if path is not None]
    return [part for path in given for part in (pair_of(path) if path.suffix.lower() in (".cfl", ".hdr") else [path])]


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, to write over an input under any of its names, or among a clip's images."""
    targets, sources = with_headers(outputs), [path for path in with_headers(inputs) if path.exists()]
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError(f"each output needs a file of its own, got {' and '.join(map(str, targets))}")
    for target in targets:
        if target.is_dir() and not is_own_series(target):
            raise IsADirectoryError(f"cannot write {target}: it is a folder")
        nearest = next(folder for folder in target.absolute().parents if folder.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(f"cannot write {target}: {nearest} is not a folder")
        for source in sources:
            if target.exists() and target.samefile(source):
                raise ValueError(f"the output {target} would replace the input {source}; choose another name")
            if target.suffix.lower() in IMAGE_SUFFIXES and target.parent.resolve() == source.resolve():
                raise ValueError(f"the output {target} would join the frames in {source}; choose another folder")


def check_format(path: Path) -> None:
    """Try the format now, for a file that is written only after all the work."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            write_clip(Path(folder, path.name), torch.zeros(1, 2, 2))
        except ValueError as error:
            raise ValueError(str(error).replace(str(Path(folder, path.name)), str(path))) from error
