"""The flags of each command. Most take their name, type, default and help from the library's own declarations.

Those are read from the source, since importing them would import torch and keep `--help` waiting for seconds.
"""

import argparse
import ast
import contextlib
import functools
import importlib
import inspect
import json
import math
import re
import textwrap
from collections.abc import Callable, Collection, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import docstring_parser

from torch_sparse_kf.catalog import AUTO, FILTER_NAMES, filter_names, trained_names

_NEGATABLE = ("header", "redraw")
_SPELLINGS = {"options": ["--option"], "delays": ["--no-delays"], "slice_index": ["--slice"]}
_SETTINGS = "torch_sparse_kf.running.settings.Settings"
_COMPARE = "torch_sparse_kf.evaluation.comparison.compare"
_LOAD = "torch_sparse_kf.data.readers.load_measurements"
_ARRAYS = "torch_sparse_kf.data.readers.ArrayOptions"
_CAMERAS = "torch_sparse_kf.data.readers.CameraOptions"
_SCANS = "torch_sparse_kf.data.readers.ScanOptions"
_SENSING = "torch_sparse_kf.data.simulators.sensing.Sensing"
_FILTERS = (AUTO, *FILTER_NAMES, *trained_names())
_OPERATORS = ("noiselet", "scrambled", "pixel-mask", "fourier", "gaussian")
_INSTRUMENTS = (*_OPERATORS, "hadamard", "wavelet", "blocks", "snapshot", "cartesian-mri", "radial-mri", "binary")
_INSTRUMENT_OPTIONS = (
    "One of the instrument's: order=natural|sequency|coarse-first and fixed=N for hadamard; wavelet=NAME, levels=N and"
    " fixed=N for wavelet; block=SIDE for blocks; subframes=K for snapshot; coils=N and phase=smooth|rough|none for"
    " MRI; spokes=N for radial-mri; pattern=FILE.npy for snapshot, MRI and binary."
)
_FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}


def _number(kind: type, expected: str, is_valid: Callable[[float], bool]) -> Callable[[str], Any]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if is_valid(value := kind(text)):
                return value
        raise argparse.ArgumentTypeError(f"must be {expected}, got {text!r}")

    return parse


count = _number(int, "an integer >= 1", lambda value: value >= 1)
whole = _number(int, "an integer from 0 to 2^32 - 1", lambda value: 0 <= value < 2**32)
positive = _number(float, "a number > 0", lambda value: 0 < value < math.inf)
_not_negative = _number(float, "a number >= 0", lambda value: 0 <= value < math.inf)


def _two_sizes(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)[x,](\d+)", text)):
        raise argparse.ArgumentTypeError(f"must be two sizes such as 64x48, got {text!r}")
    return count(found[1]), count(found[2])


def _assignment(text: str, parse: Callable[[str], Any] | None = None) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, got {text!r}")
    return name, (parse or _value)(value)


def _value(text: str) -> Any:
    for parse in (int, float, lambda word: json.loads(word.lower().replace("none", "null"))):
        with contextlib.suppress(ValueError):
            return parse(text)
    return text


ASSIGNMENTS: dict[str, Any] = {"type": _assignment, "action": "append", "default": [], "metavar": "NAME=VALUE"}
_BY_TYPE: dict[str, dict[str, Any]] = {
    "int": {"type": count, "metavar": "N"},
    "float": {"type": positive, "metavar": "X"},
    "PathLike": _FILE,
    "bool": {"action": "store_const", "const": True},
}
_BY_NAME: dict[str, dict[str, Any]] = {
    **{name: {"type": whole} for name in ("lag", "start", "seed", "series", "slice_index", "burn_in", "port")},
    **{name: {"type": _not_negative} for name in ("noise_var", "frame_time")},
    "dark": {"type": _number(float, "a number", math.isfinite)},
    "max_delay": {"type": _number(float, "a number >= 0, or inf", lambda value: value >= 0)},
    "shape": {"type": lambda text: (count(text),) if text.isdigit() else _two_sizes(text), "metavar": "HEIGHTxWIDTH"},
    "size": {"type": _two_sizes, "metavar": "WIDTHxHEIGHT"},
    "precision": {"type": lambda text: re.sub("-(true|mixed)$", "", text), "choices": ("32", "bf16", "16")},
    "options": ASSIGNMENTS,
    "delays": {"const": False, "help": "Take spokes as they are, with their delays and eddy currents."},
    "device": {"default": "cpu"},
    "record": {"metavar": "FOLDER"},
}
_NONNEGATIVE = _BY_TYPE["bool"] | {"help": "The signal is an intensity, never below zero."}
_PAGE_PORT = _BY_TYPE["int"] | {"type": whole, "default": 0, "help": "Of the live page. Default: a free one."}


def given(flags: argparse.Namespace, names: Iterable[str] | Callable[..., Any]) -> dict[str, Any]:
    """The flags that have a value, among these names or among the arguments of a function or class."""
    names = inspect.signature(names).parameters if callable(names) else names
    values = vars(flags) | {"options": dict(getattr(flags, "options", ())) or None}
    return {name: values[name] for name in names if values.get(name) is not None}


class Flags:
    """One command's flags. A declared option whose name is taken is left out, so the first declaration holds."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        self._parser, self._taken = parser, set[str]()
        self._group: Any = parser

    def group(self, title: str) -> None:
        self._group = self._parser.add_argument_group(title)

    def add(self, *spellings: str, **settings: Any) -> None:
        self._taken.add(self._group.add_argument(*spellings, **settings).dest)

    def take(self, declaration: str, *names: str, but: Collection[str] = (), **changes: Any) -> None:
        """Add the options of a class or function, given by its path: those with these `names`, or all `but` some."""
        options = _options_of(declaration)
        for name in names or options:
            if name not in self._taken and name not in but:
                spellings = _SPELLINGS.get(name, [f"--{name.replace('_', '-')}"])
                self.add(*spellings, dest=name, **options[name] | changes)


@functools.cache
def _options_of(declaration: str) -> dict[str, dict[str, Any]]:
    """The settings of `add_argument`, for each field or keyword-only argument."""
    _, *folders, module, owner = declaration.split(".")
    tree = ast.parse(Path(__file__).parents[1].joinpath(*folders, f"{module}.py").read_bytes())
    node: Any = next(each for each in tree.body if getattr(each, "name", None) == owner)
    docstring = docstring_parser.parse(ast.get_docstring(node) or "", docstring_parser.Style.GOOGLE)
    helps = {each.arg_name: each.description or "" for each in reversed(docstring.params)}  # Args before Attributes
    node = next((each for each in node.body if getattr(each, "name", None) == "__init__"), node)
    if isinstance(node, ast.FunctionDef):
        pairs = zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
        fields = [(argument.arg, argument.annotation, default) for argument, default in pairs]
    else:
        annotated = (each for each in node.body if isinstance(each, ast.AnnAssign))
        fields = [(ast.unparse(each.target), each.annotation, each.value) for each in annotated]
    return {name: _settings(name, annotation, default, helps.get(name, "")) for name, annotation, default in fields}


def _settings(name: str, annotation: Any, default: ast.expr | None, help: str) -> dict[str, Any]:
    kind = ast.unparse(annotation).removesuffix(" | None")
    settings = {"action": argparse.BooleanOptionalAction} if name in _NEGATABLE else dict(_BY_TYPE.get(kind, {}))
    if kind.startswith("Literal["):
        settings["choices"] = ast.literal_eval(kind.removeprefix("Literal"))
    value = default.value if isinstance(default, ast.Constant) else None
    help = help.replace("`None` is", "By default it is").replace("`", "").replace("%", "%%")
    help += f" Default: {value!s}." if value and kind != "bool" else ""
    return settings | {"default": value, "help": help} | _BY_NAME.get(name, {})


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sparse-kf: error: {' '.join(message.split())} (see {self.prog} --help)\n")


class _Help(argparse.HelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)  # keeps names such as rwl1-df whole


def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """With the flags of `only` one command, which is quicker, or of all."""
    parser = _Parser(prog="sparse-kf", description="Track changing sparse signals from compressive measurements.")
    parser.add_argument("--version", action="version", version=f"sparse-kf {metadata.version('torch-sparse-kf')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_flags in (
        ("demo", "Compare three filters on a sample clip.", _demo),
        ("measure", "Simulate compressive measurements of a clip.", _measure),
        ("track", "Estimate a signal from its measurements, frame by frame.", _track),
        ("serve", "Track running scans, which clients send by MRD's streaming protocol.", _serve),
        ("replay", "Send a stored scan through a server at a scanner's pace, and watch it.", _replay),
        ("compare", "Score filters on scenes, clips or recordings, and write a report.", _compare),
        ("tune", "Search the constants of filters on scenes, clips or recordings.", _tune),
    ):
        command = commands.add_parser(name, help=summary, description=summary, formatter_class=_Help)
        command.allow_abbrev = False
        if only in (None, name):
            add_flags(Flags(command))
    commands.add_parser("train", help="Train a tracker, from a YAML recipe or flags.")
    return parser


def _demo(flags: Flags) -> None:
    variants = "video", "mri", "snapshot", "targets", "live"
    flags.add("variant", nargs="?", choices=variants, default="video", help="Default: video.")
    _output(flags, "FOLDER", "Default: %(default)s.", default="sparse-kf-demo")
    flags.take(_SETTINGS, "frames", help="Default: 30, but live goes on until Ctrl-C.")
    flags.take(_SETTINGS, "device")
    flags.add("--page-port", **_PAGE_PORT)


def _measure(flags: Flags) -> None:
    flags.add("clip", type=Path, metavar="CLIP", help="Video, GIF, TIFF, image folder, .npy, .npz or .mat.")
    _output(flags, "FILE.npz", "The measurements, and what rebuilds their operator.")
    _simulation(flags)


def _track(flags: Flags) -> None:
    inputs = "A scan (.cfl .h5), your own .npz .npy .mat .csv, or from `measure`; several; a folder; or - for a pipe."
    flags.add("measurements", nargs="+", help=inputs, **_FILE)
    outputs = "Numbers (.npy .npz .mat .csv .tif .cfl .nii .mrd .h5), pictures (.dcm .mp4 .mov .mkv .avi .gif) or -."
    _output(flags, "FILE", outputs)
    _one_filter(flags, "auto, or with --resume the one that wrote the state")
    flags.add("--nonnegative", **_NONNEGATIVE)
    flags.take(_LOAD, "causal")
    flags.take(_SETTINGS, but=("reading", "candidate"))
    flags.take("torch_sparse_kf.running.files.track_file", "std", "control", "resume", "save_state")
    flags.group("many files, for which -o and --std name folders")
    flags.take(track_files := "torch_sparse_kf.running.files.track_files", "format", default=None)
    flags.take(track_files, "batch_size")
    flags.take(track_files, "devices", help="So many of --device, each with its own process.")
    _reading(flags)


def _serve(flags: Flags) -> None:
    flags.take("torch_sparse_kf.running.live.server.Server", but=["log"])
    _one_filter(flags, AUTO)
    flags.group("MRI")
    flags.take(_ARRAYS, "shape")
    flags.take(_SCANS, "spokes", "calibration_frames", "virtual_coils", "delays", "field_of_view")


def _replay(flags: Flags) -> None:
    flags.add("scan", help="Any scan that `track` reads.", **_FILE)
    flags.take("torch_sparse_kf.running.live.client.replay", "frame_time")
    flags.add("--port", type=whole, metavar="N", help="Of a running server. By default one is started.")
    flags.add("--host", help="Of that server. Default: 127.0.0.1.")
    flags.add("--page-port", **_PAGE_PORT)
    _one_filter(flags, AUTO)
    flags.group("MRI")
    flags.take(_ARRAYS, "shape")
    flags.take(_SCANS, but=["maps"])


def _compare(flags: Flags) -> None:
    _output(flags, "FOLDER", "Finished runs in it are reused. Default: %(default)s.", default="report")
    names = f"{', '.join(_FILTERS)}, oracle. Default: bpdn,rwl1-df; for recordings auto,tv-window,zero-filling."
    flags.add("--filters", "--filter", type=_list(_rival_name), metavar="NAME,NAME", help=names)
    flags.add("--checkpoint", action="append", default=[], help="Add a tracker from `train`.", **_FILE)
    flags.add("--tuned", action="append", default=[], help="Add the filters of a `tune` file.", **_FILE)
    replicas = "Add one row for several checkpoints of a model, trained with different seeds."
    flags.add("--replicas", **ASSIGNMENTS | {"metavar": "NAME=FILE,FILE", "help": replicas})
    flags.take(_COMPARE, "baseline", "burn_in")
    sweep = "The values of a quantity: iterations, noise_var, sparsity, dynamics_error, or any argument of a filter."
    values = functools.partial(_assignment, parse=_list(_value))
    flags.add("--sweep", **ASSIGNMENTS | {"type": values, "metavar": "NAME=VALUE,VALUE", "help": sweep})
    flags.add("--rates", "--rate", type=_list(positive), help="Readings per unknown. Default: 0.25, or the scene's.")
    flags.add("--seeds", "--seed", type=_list(whole), help="Of the scene, the operator and the noise. Default: 0.")
    _scoring(flags, but=("rate", "seed"))


def _tune(flags: Flags) -> None:
    _output(flags, "FILE.json", "For `track --tuned` and `compare --tuned`.")
    names = ", ".join(FILTER_NAMES)
    flags.add("--filters", "--filter", type=_list(_tunable_name), required=True, metavar="NAME,NAME", help=names)
    flags.take("torch_sparse_kf.evaluation.tuning.tune", "trials", "span", "burn_in")
    flags.add("--val", type=Path, nargs="+", metavar="CLIP", help="Keep the defaults unless they are beaten on these.")
    flags.add("--val-crop", type=count, metavar="N", help="In place of --crop for those. Default: the whole picture.")
    _scoring(flags)


def _scoring(flags: Flags, but: tuple[str, ...] = ()) -> None:
    data = "Clips or their folders; recordings; .npz files with y, A and the truth x; or the scenes moving-targets,"
    data += " drifting-support and sparse-innovations, whose arguments --option sets, as in sparsity=10 or batch=4."
    flags.add("clips", type=Path, nargs="+", metavar="DATA", help=data)
    flags.add("--set", help="An argument of each named filter, or of one as in bpdn:lam=0.01.", **ASSIGNMENTS)
    flags.take(_SETTINGS, "lag", "device")
    flags.add("--nonnegative", **_NONNEGATIVE)
    _simulation(flags, but)
    flags.group("recordings, which are scored on hidden readings")
    flags.take(_COMPARE, "holdout")
    _reading(flags)


def _simulation(flags: Flags, but: tuple[str, ...] = ()) -> None:
    flags.group("measuring")
    operator = f"{', '.join(_INSTRUMENTS)}. Default: noiselet if the pixel count is a power of two, or else scrambled."
    flags.take(_SENSING, "operator", type=_instrument_name, help=operator)
    flags.take(_SENSING, "options", help=_INSTRUMENT_OPTIONS)
    flags.take(_SENSING, but=("levels", *but), default=None)
    flags.group("reading clips")
    flags.add("--colour", "--color", action="store_const", const=True, help="Track each channel; default for arrays.")
    flags.add("--grey", "--gray", action="store_const", const=False, dest="colour", help="Take the luma.")
    flags.take("torch_sparse_kf.data.clips.clip.Clip", default=None)


def _reading(flags: Flags) -> None:
    flags.group("your own y and A")
    flags.take(_ARRAYS)
    flags.group("cameras")
    flags.take(_CAMERAS, "operator", type=_instrument_name)
    flags.take(_CAMERAS)
    flags.group("MRI")
    flags.take(_SCANS)


def _one_filter(flags: Flags, default: str) -> None:
    flags.add("--filter", type=_filter_name, metavar="NAME", help=f"{', '.join(_FILTERS)}. Default: {default}.")
    flags.add("--robust", action=argparse.BooleanOptionalAction, help="Set outliers aside, and follow jumps in level.")
    flags.add("--checkpoint", help="A tracker from `train`, instead of a named filter.", **_FILE)
    flags.add("--tuned", help="Constants from `tune`.", **_FILE)
    flags.add("--set", help="An argument of the filter, such as lam=0.01 or basis=dct.", **ASSIGNMENTS)
    flags.take(_LOAD, "noise_var")
    flags.take(_SETTINGS, "device")


def _output(flags: Flags, metavar: str, help: str, default: str | None = None) -> None:
    flags.add("-o", "--output", type=Path, required=not default, default=default, metavar=metavar, help=help)


def _name(own: tuple[str, ...], registered: Callable[[], Iterable[str]]) -> Callable[[str], str]:
    """Other packages are asked only for a name that is not the library's, since importing them is slow."""

    def parse(text: str) -> str:
        if text not in own and text not in (names := list(registered())):
            raise argparse.ArgumentTypeError(f"must be one of {', '.join(names)}; got {text!r}")
        return text

    return parse


_filter_name, _rival_name = _name(_FILTERS, filter_names), _name((*_FILTERS, "oracle"), filter_names)
_tunable_name = _name(FILTER_NAMES, lambda: (name for name in filter_names() if name not in (AUTO, *trained_names())))
_instrument_name = _name(_INSTRUMENTS, lambda: importlib.import_module("torch_sparse_kf.data").instrument_names())


def _list(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: list(dict.fromkeys(parse(part.strip()) for part in text.split(",")))
