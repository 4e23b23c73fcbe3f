"""Every flag of the command. This module imports nothing heavy."""

import argparse
import functools
import importlib
import json
import math
import re
import textwrap
from collections.abc import Callable, Collection, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from torch_sparse_kf.catalog import AUTO, FILTER_NAMES, LEARNED_NAMES, filter_names

T = TypeVar("T")
_Add = Callable[..., object]
_ALL_NAMES = (AUTO, *FILTER_NAMES, *LEARNED_NAMES)
_OPERATORS = ("noiselet", "scrambled", "pixel-mask", "fourier", "gaussian")
_INSTRUMENTS = (
    *_OPERATORS,
    "hadamard",
    "wavelet",
    "blocks",
    "snapshot",
    "cartesian-mri",
    "radial-mri",
    "binary",
)
_INSTRUMENT_OPTIONS = (
    "one of the instrument's: order=natural|sequency|coarse-first and fixed=N for hadamard; wavelet=NAME, levels=N and"
    " fixed=N for wavelet; block=SIDE for blocks; subframes=K for snapshot; coils=N and phase=smooth|rough|none for"
    " MRI; spokes=N for radial-mri; pattern=FILE.npy for snapshot, MRI and binary"
)


class Unstated(int):
    """A default, which a command can tell from the same number given as a flag."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sparse-kf: error: {' '.join(message.split())} (see {self.prog} --help)\n")


class _Help(argparse.HelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)  # keeps names such as rwl1-df whole


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sparse-kf", description="Track changing sparse signals from compressive measurements.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("demo", "compare three filters on a sample clip", _demo),
        ("measure", "simulate compressive measurements of a clip", _measure),
        ("track", "estimate a signal from its measurements, frame by frame", _track),
        ("serve", "track running scans, which clients send by MRD's streaming protocol", _serve),
        ("replay", "send a stored scan through a server at a scanner's pace, and watch it", _replay),
        ("compare", "score filters on clips or recordings, and write a report", _compare),
        ("tune", "search the constants of filters on clips or recordings", _tune),
    ):
        description = f"{summary[0].upper()}{summary[1:]}."
        options: dict[str, Any] = {"formatter_class": _Help, "allow_abbrev": False}
        add_arguments(commands.add_parser(name, help=summary, description=description, **options))
    commands.add_parser("train", help="train a tracker, from a YAML recipe or flags")
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    variants = ("video", "mri", "snapshot", "live")
    parser.add_argument("variant", nargs="?", choices=variants, default="video", help="default: %(default)s")
    _output(parser, "FOLDER", "default: %(default)s", default="sparse-kf-demo")
    parser.add_argument(
        "--frames", type=_count, default=Unstated(30), metavar="N", help="default: 30, but live goes on until Ctrl-C"
    )
    _page_port(parser)
    _device(parser)


def _measure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clip", type=Path, metavar="CLIP", help="video, GIF, TIFF, image folder, .npy, .npz or .mat")
    _output(parser, "FILE.npz", "the measurements, and what rebuilds their operator")
    _sensing(parser)
    _clip(parser)


def _track(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "measurements",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a scan (.cfl .h5), your own .npz .npy .mat .csv, or from `measure`; several; a folder; or - for a pipe",
    )
    _output(
        parser,
        "FILE",
        "numbers (.npy .npz .mat .csv .tif .cfl .nii .mrd .h5), pictures (.dcm .mp4 .mov .mkv .avi .gif) or -",
    )
    _one_filter(parser, f"auto, but rwl1-df for a matrix A and for {', '.join(_OPERATORS)}")
    add("--causal", action="store_const", const=True, help="no step looks ahead in time, calibration included")
    add("--smooth", action="store_true", help="estimate every frame from the whole recording")
    _lag(parser)
    _nonnegative(parser)
    add("--std", type=Path, metavar="FILE", help="write a standard deviation for each entry of the estimate")
    add("--control", type=Path, metavar="FILE", help="known inputs, .npy or .csv: a row to add to each prediction")
    add("--patient", action="store_true", help="copy the patient's details from an ISMRMRD header into DICOM")
    precisions = ("32", "bf16", "16", "32-true", "bf16-mixed", "16-mixed")
    add("--precision", choices=precisions, default="32", metavar="BITS", help="of a learned network: 32, bf16 or 16")

    add = parser.add_argument_group("many files, for which -o and --std name folders").add_argument
    add("--format", metavar="SUFFIX", help="of the outputs, which are named after their inputs (default: npy)")
    add("--batch-size", type=_count, default=16, metavar="N", help="files tracked together (default: %(default)s)")
    add("--devices", type=_count, default=1, metavar="N", help="so many of --device, each with its own process")

    add = parser.add_argument_group("part of a sequence").add_argument
    add("--frames", type=_count, metavar="N", help="track at most so many")
    add("--save-state", type=Path, metavar="FILE", help="write the last state")
    add("--resume", type=Path, metavar="FILE", help="go on from a saved state")
    add("--start", type=_whole, metavar="N", help="the file's first frame to track (default: 0, or the state's)")

    _reading(parser)


def _one_filter(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument
    add("--filter", type=_filter_name, metavar="NAME", help=f"{', '.join(_ALL_NAMES)} (default: {default})")
    add(
        "--robust", action=argparse.BooleanOptionalAction, help="set outliers aside, and follow sudden changes of level"
    )
    add("--checkpoint", type=Path, metavar="FILE", help="a tracker from `train`, instead of a named filter")
    add("--tuned", type=Path, metavar="FILE", help="constants from `tune`")
    _settings(parser, "an argument of the filter, such as lam=0.01 or basis=dct")
    add(
        "--noise-var",
        type=_not_negative,
        metavar="V",
        help="the noise variance, in place of what the file gives or shows",
    )
    _device(parser)


def _serve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--port", type=_whole, default=9002, metavar="P", help="0 takes a free one (default: %(default)s)")
    add("--host", default="127.0.0.1", help="any other than %(default)s lets other machines in, with no authentication")
    skipping = "skip to the newest frame once one has waited so long (default: 0.5 for a live scanner; inf never skips)"
    add("--max-delay", type=_number(float, "a number >= 0", lambda value: value >= 0), metavar="SECONDS", help=skipping)
    add("--magnitude", action="store_true", help="send real magnitudes, in place of complex images")
    add("--record", type=Path, metavar="FOLDER", help="keep what each client sent, as a file that `track` reads")
    add("--timeout", type=_positive, default=300.0, metavar="SECONDS", help="of a silent client (default: %(default)g)")
    add("--clients", type=_count, default=8, metavar="N", help="at once (default: %(default)s)")
    _live_tracking(
        parser,
        but=("--trajectory", "--slice", "--series", "--axes", "--centred", "--kspace-key", "--group", "--noise-scan"),
    )


def _replay(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scan", type=Path, metavar="FILE", help="any scan that `track` reads")
    pace = "0 sends as fast as the server reads (default: by the file's time stamps, or else 0.04)"
    add("--frame-time", type=_not_negative, metavar="SECONDS", help=pace)
    add("--port", type=_whole, metavar="P", help="of a running server (default: start one)")
    add("--host", help="of that server (default: 127.0.0.1)")
    _page_port(parser)
    _live_tracking(parser, but=())


def _live_tracking(parser: argparse.ArgumentParser, but: Collection[str]) -> None:
    _one_filter(parser, AUTO)
    parser.set_defaults(nonnegative=False)
    add = parser.add_argument_group("MRI").add_argument
    add("--shape", type=_pair, metavar="HEIGHTxWIDTH", help="of the image that a trajectory measures")
    _scans(functools.partial(_add_unless, ("--maps", *but), add))


def _page_port(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--page-port", type=_whole, default=0, metavar="P", help="of the live page (default: a free one)"
    )


def _matrices(add: _Add) -> None:
    add("--matrix", type=Path, metavar="FILE", help="the file of A, if it is not that of y")
    add("--y-key", metavar="NAME", help="the variable that holds y")
    add("--a-key", metavar="NAME", help="the variable that holds A")
    add("--time-axis", choices=("first", "last"), help="of y, where both fit")
    add("--shape", type=_shape, metavar="HEIGHTxWIDTH", help="of the image that A or a trajectory measures")
    add("--order", choices=("row", "column"), help="how A unrolls that image: as NumPy does, or as MATLAB does")
    add("--decimal", choices=("point", "comma"), help="of CSV files, where both fit")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a CSV row 0,1,2,... numbers the columns")
    add("--empty-rows", choices=("skip", "missing"), help="what a CSV row of empty cells means")
    add("--zeros", choices=("missing", "measured"), help="what a zero in y means (default: measured)")


def _cameras(add: _Add) -> None:
    add("--operator", type=_instrument_name, metavar="NAME", help="what took y: hadamard, wavelet, blocks, ...")
    add("--option", type=_setting, action="append", default=[], metavar="NAME=VALUE", help="such as order=sequency")
    add("--pairs", choices=("alternate", "halves"), help="y has a positive and a negative reading of each pattern")
    add("--dark", type=_finite, metavar="D", help="the reading with no light")
    add("--photons", action="store_const", const=True, help="y holds photon counts, with Poisson noise")
    add("--psf", type=Path, metavar="FILE", help="the point spread function that blurred y, as in a lensless camera")
    add("--boundary", choices=("cropped", "circular"), help="of that blur (default: cropped)")
    add("--mask", type=Path, metavar="FILE", help="of snapshots or of k-space, if it is in a file of its own")
    add("--subframes", type=_count, metavar="K", help="a snapshot holds only the first K masks")


def _scans(add: _Add) -> None:
    orders = "golden-angle, tiny-golden-angle-N, uniform-180 or uniform-360"
    add("--trajectory", type=Path, metavar="FILE", help=f"in cycles per field of view; for ISMRMRD also {orders}")
    add("--kspace-key", metavar="NAME", help="the variable that holds k-space")
    add("--group", metavar="NAME", help="of an ISMRMRD file that holds several scans")
    add("--noise-scan", type=Path, metavar="FILE", help="if it is in a file of its own")
    add("--spokes", type=_count, metavar="N", help="cut a stream of spokes or spiral arms into frames of so many")
    add("--maps", type=Path, metavar="FILE", help="coil maps (default: the file's, or estimated)")
    add("--calibration-frames", type=_count, metavar="N", help="estimate maps from the first so many (default: all)")
    add("--virtual-coils", type=_count, metavar="N", help="compress to so many coils (default: at most 16)")
    add("--no-delays", action="store_const", const=False, dest="delays", help="leave delays and eddy currents in")
    add("--field-of-view", type=_positive, metavar="F", help="solve on a field F times as wide, and crop it")
    add("--slice", type=_whole, dest="slice_index", metavar="N", help="take only this one, counted from 0")
    add("--series", type=_whole, metavar="N", help="of an ISMRMRD file with several contrasts, sets or encodings")
    add(
        "--axes",
        metavar="LETTERS",
        help="of kspace: t time, s slices or d partitions, c coils; h and w, or r readouts and m samples",
    )
    centred = "what has its origin mid-array: none for fft2(x), kspace for fftshift(fft2(x)) (default: both)"
    add("--centred", choices=("both", "kspace", "image", "none"), help=centred)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("clips", type=Path, nargs="+", metavar="CLIP", help="clips or recordings, or folders of clips")
    _output(parser, "FOLDER", "finished runs in it are reused (default: %(default)s)", default="report")
    names = f"{', '.join(_ALL_NAMES)} (default: bpdn,rwl1-df; for recordings auto,tv-window,zero-filling)"
    add("--filters", "--filter", type=_list(_filter_name), metavar="NAME,NAME", help=names)
    add("--checkpoint", type=Path, action="append", default=[], metavar="FILE", help="add a tracker from `train`")
    add("--tuned", type=Path, action="append", default=[], metavar="FILE", help="add the filters of a `tune` file")
    replicas = "add one row for several checkpoints of a model, trained with different seeds"
    add("--replicas", type=_setting, action="append", default=[], metavar="NAME=FILE,FILE", help=replicas)
    add("--baseline", metavar="NAME", help="give each row's paired difference from this one, with its interval")
    _settings(parser, "an argument of each named filter, or of one as in bpdn:lam=0.01")
    _lag(parser)
    _device(parser)
    _sensing(parser, many=True)
    _clip(parser)
    _recordings(parser)


def _tune(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("clips", type=Path, nargs="+", metavar="CLIP", help="clips or recordings, or folders of clips")
    _output(parser, "FILE.json", "for `track --tuned` and `compare --tuned`")
    names = _list(_tunable_name)
    add("--filters", "--filter", type=names, required=True, metavar="NAME,NAME", help=", ".join(FILTER_NAMES))
    add("--trials", type=_count, default=40, metavar="N", help="the budget of each filter (default: %(default)s)")
    add("--val", type=Path, nargs="+", metavar="CLIP", help="keep the defaults unless the search beats them on these")
    add("--val-crop", type=_count, metavar="SIDE", help="in place of --crop for those (default: the whole picture)")
    add("--span", type=_positive, default=30.0, metavar="F", help="the largest gain to try (default: %(default)s)")
    add("--burn-in", type=_whole, default=0, metavar="N", help="first frames to leave out of the score")
    _settings(parser, "an argument of each filter, or of one as in bpdn:basis=dct")
    _lag(parser)
    _device(parser)
    _sensing(parser)
    _clip(parser)
    _recordings(parser)


def _recordings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("recordings, which are scored on hidden readings").add_argument
    add("--holdout", type=_positive, metavar="SHARE", help="of the readings to hide (default: 0.05)")
    _nonnegative(parser)
    _reading(parser, but=("--time-axis", "--series", "--operator", "--option", "--pairs", "--dark", "--photons"))


def _reading(parser: argparse.ArgumentParser, but: Collection[str] = ()) -> None:
    """The flags by which a recording is read, `but` for those that the command already has."""
    for title, add_flags in (("your own y and A", _matrices), ("cameras", _cameras), ("MRI", _scans)):
        add_flags(functools.partial(_add_unless, but, parser.add_argument_group(title).add_argument))


def _add_unless(skipped: Collection[str], add: _Add, flag: str, **settings: Any) -> None:
    if flag not in skipped:
        add(flag, **settings)


def _output(parser: argparse.ArgumentParser, metavar: str, summary: str, default: str | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=not default, default=default, metavar=metavar, help=summary
    )


def _device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, mps (default: %(default)s)")


def _lag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lag", type=_whole, default=0, metavar="K", help="estimate each frame with the next K too")


def _nonnegative(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nonnegative", action="store_true", help="the signal is an intensity, and never below zero")


def _settings(parser: argparse.ArgumentParser, summary: str) -> None:
    parser.add_argument("--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help=summary)


def _sensing(parser: argparse.ArgumentParser, *, many: bool = False) -> None:
    add = parser.add_argument_group("measuring").add_argument
    rate, seed = "measurements per pixel (default: 0.25)", "of the operator and the noise (default: 0)"
    if many:
        add("--rates", "--rate", type=_list(_positive), default=[0.25], metavar="R,R", help=rate)
        add("--seeds", "--seed", type=_list(_whole), default=[0], metavar="S,S", help=seed)
    else:
        add("--rate", type=_positive, default=0.25, metavar="R", help=rate)
        add("--seed", type=_whole, default=0, metavar="S", help=seed)
    noise = "in the clip's units (default: 1e-4 for video, which spans -1 to 1, and in proportion for other ranges)"
    add("--noise-var", type=_not_negative, metavar="V", help=noise)
    operator = f"{', '.join(_INSTRUMENTS)} (default: noiselet if the pixel count is a power of two, or else scrambled)"
    add("--operator", type=_instrument_name, metavar="NAME", help=operator)
    add("--option", type=_setting, action="append", default=[], metavar="NAME=VALUE", help=_INSTRUMENT_OPTIONS)
    add("--redraw", action=argparse.BooleanOptionalAction, default=True, help="a new operator each frame (default)")
    add("--pairs", action="store_true", help="show each pattern's positive and negative part, in two readings")
    add("--dark", type=_not_negative, default=0.0, metavar="D", help="the reading with no light")
    add("--photons", type=_positive, metavar="N", help="count photons: so many a pair or a pixel, on a white scene")


def _clip(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading clips").add_argument
    add("--frames", type=_count, metavar="N", help="take the first so many (default: all)")
    add("--shrink", type=_count, default=1, metavar="K", help="average blocks of K x K pixels")
    add("--crop", type=_count, metavar="SIDE", help="keep the top-left square, after shrinking")
    add("--colour", "--color", action="store_const", const=True, help="track each channel (default for arrays)")
    add("--grey", "--gray", action="store_const", const=False, dest="colour", help="take the luma (default otherwise)")
    add("--key", metavar="NAME", help="the variable of an .npz or .mat file")
    add("--time-axis", choices=("first", "last"), help="of an array, where it is in doubt")
    add("--bit-depth", type=_count, metavar="BITS", help="of integers that do not fill their type")
    add("--series", type=_whole, metavar="N", help="of a file or folder that holds several, counted from 0")
    add("--size", type=_pair, metavar="WIDTHxHEIGHT", help="of raw .yuv frames, if the name does not give it")
    add("--pixel-format", metavar="NAME", help="of raw .yuv frames, such as yuv422p10le (default: yuv420p)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"sparse-kf {metadata.version('torch-sparse-kf')}")
        parser.exit()


def _number(kind: Callable[[str], Any], expected: str, is_valid: Callable[[float], bool]) -> Callable[[str], Any]:
    def parse(text: str) -> float:
        try:
            if is_valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}, got {text!r}")

    return parse


_count = _number(int, "an integer >= 1", lambda value: value >= 1)
_whole = _number(int, "an integer from 0 to 2^32 - 1", lambda value: 0 <= value < 2**32)
_positive = _number(float, "a number > 0", lambda value: 0 < value < math.inf)
_finite = _number(float, "a number", math.isfinite)
_not_negative = _number(float, "a number >= 0", lambda value: 0 <= value < math.inf)


def _name(own: tuple[str, ...], registered: Callable[[], Iterable[str]]) -> Callable[[str], str]:
    """Other packages are asked only for a name that is not the library's, since importing them is slow."""

    def parse(text: str) -> str:
        if text not in own and text not in (names := list(registered())):
            raise argparse.ArgumentTypeError(f"must be one of {', '.join(names)}; got {text!r}")
        return text

    return parse


_filter_name = _name(_ALL_NAMES, filter_names)
_tunable_name = _name(FILTER_NAMES, lambda: (name for name in filter_names() if name not in (AUTO, *LEARNED_NAMES)))
_instrument_name = _name(_INSTRUMENTS, lambda: importlib.import_module("torch_sparse_kf.data").instrument_names())


def _list(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    return lambda text: list(dict.fromkeys(parse(part.strip()) for part in text.split(",")))


def _pair(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)[x,](\d+)", text)):
        raise argparse.ArgumentTypeError(f"must be two sizes such as 64x48, got {text!r}")
    return _count(found[1]), _count(found[2])


def _shape(text: str) -> tuple[int, ...]:
    return (_count(text),) if text.isdigit() else _pair(text)


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, got {text!r}")
    for parse in (int, float, lambda word: json.loads(word.lower().replace("none", "null"))):
        try:
            return name, parse(value)
        except ValueError:
            continue
    return name, value
