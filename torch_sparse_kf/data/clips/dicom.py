"""DICOM series and multi-frame files, through pydicom. Frames are ordered by their tags, never by file names."""

import collections
import functools
import itertools
import re
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_sparse_kf._files import partial_folder, publish
from torch_sparse_kf.data.arrays.stored import Frames, spooled
from torch_sparse_kf.data.clips.frames import ClipOptions, Frame, Output, Source, chosen_series, levels_of
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, check_frame_size, frame_time, mri_library, parsing

DICOM_SUFFIXES = frozenset({".dcm", ".dicom", ".ima"})
_PREAMBLE = 128  # bytes before the format's mark
_SAME_PLACE = 0.01  # millimetres
_HEADER_BYTES = "64 KB"  # longer values stay on disk
_OWN_FILE = re.compile(r"frame\d+-slice\d+\.dcm")
_WHITE = 2**16 - 1
_REQUIRED_BUT_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID"),
    *("AccessionNumber", "ReferringPhysicianName", "Manufacturer", "PatientPosition", "PositionReferenceIndicator"),
    *("PatientOrientation", "Laterality"),
)


class _Image(NamedTuple):
    """One frame of one file."""

    path: Path
    frame: int
    series_key: tuple  # shared by a clip's frames: the series' number and UID, the echo, the type and the size
    position: tuple  # the slice's direction, then its distance along its normal in steps of `_SAME_PLACE`
    time_tags: tuple  # those that give the order in time, the most reliable first; None where absent
    rescale: tuple[float, float]
    fps: float | None
    geometry: Geometry | None


def is_dicom(path: Path) -> bool:
    """Scanners often write files with no suffix, or named by a dotted number."""
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    if path.suffix.lower() in DICOM_SUFFIXES:
        return True
    if path.suffix and not path.suffix[1:].isdigit():
        return False
    with path.open("rb") as file:
        return file.read(_PREAMBLE + 4)[_PREAMBLE:] == b"DICM"


def is_multi_frame(path: Path) -> bool:
    return len(_images(path)) > 1


def dicom_source(path: Path, options: ClipOptions, files: list[Path] | None = None) -> Source:
    """The clip in one file, or in the `files` of a folder."""
    clips = _clips([image for file in files or [path] for image in _images(file)])
    if not clips:
        raise ValueError(f"{path} holds no DICOM images")
    images = clips[chosen_series(path, len(clips), options.series, "by series number, echo, image type and slice")]
    is_one_slice = len({image.position for image in images}) == 1
    if is_one_slice and len({image.time_tags for image in images}) < len(images):
        warnings.warn(f"{path}: its tags do not give every frame's order, so file names decide", stacklevel=1)
    geometry = images[0].geometry
    if geometry and not is_one_slice:  # slices that are read as frames share no place
        geometry = Geometry(geometry.size)
    fps = images[0].fps or _rate_of_triggers(images)
    return Source(functools.partial(_frames, images), len(images), fps, geometry=geometry)


def _images(path: Path) -> list[_Image]:
    pydicom = mri_library("pydicom")
    with parsing(path, "DICOM"):
        header = pydicom.dcmread(path, defer_size=_HEADER_BYTES, stop_before_pixels=True)
        if "Rows" not in header:  # a report or an index
            return []
        shape, count = (int(header.Rows), int(header.Columns)), int(header.get("NumberOfFrames") or 1)
        if not 0 < count <= path.stat().st_size:
            raise ValueError(f"its header promises {count} frames")
        shared = _group_tags((header.get("SharedFunctionalGroupsSequence") or [[]])[0])
        own = [_group_tags(groups) for groups in header.get("PerFrameFunctionalGroupsSequence") or []]
        images = [
            _image(path, index, header, shared | (own[index] if own else {}), count > 1 and not own)
            for index in range(count)
        ]
    check_frame_size(path, shape)
    return images


def _group_tags(groups: Any) -> dict[str, Any]:
    """An enhanced file keeps in nested groups what others keep at the top."""
    items = [group.value[0] for group in groups if group.VR == "SQ" and group.value and not group.is_private]
    return {element.keyword: element.value for item in items for element in item}


def _image(path: Path, index: int, header: Any, groups: dict[str, Any], is_loop: bool) -> _Image:
    def tag(*names: str, kind: Any = float) -> Any:
        values = (source.get(name) for name in names for source in (groups, header))
        return next((kind(value) for value in values if value is not None and str(value) != ""), None)

    position: tuple = ()
    corner, sides = tag("ImagePositionPatient", kind=_floats), tag("ImageOrientationPatient", kind=_floats)
    if corner is not None and sides is not None:
        position = (*np.round(sides, 2), round(np.cross(sides[:3], sides[3:]) @ corner / _SAME_PLACE))
    elif (location := tag("SliceLocation")) is not None:
        position = (round(location / _SAME_PLACE),)
    series = tag("SeriesNumber") or 0, tag("SeriesInstanceUID", kind=str) or ""
    contrast = tag("EffectiveEchoTime", "EchoNumbers") or 0, tag("FrameType", "ImageType", kind=str) or ""
    loop = (tag("InstanceNumber") or 0, str(path)) if is_loop else ()  # each cine file is a clip of its own
    key = *series, *contrast, header.Rows, header.Columns, loop
    clock = tag("AcquisitionTime", kind=str)
    clock = clock and (tag("AcquisitionDate", kind=str) or "") + clock.replace(":", "")
    acquired = tag("FrameAcquisitionDateTime", kind=str) or clock or tag("AcquisitionDateTime", kind=str)
    time_tags = (
        tag("TemporalPositionIndex", "TemporalPositionIdentifier"),
        acquired,
        tag("NominalCardiacTriggerDelayTime", "TriggerTime"),
        tag("InstanceNumber"),
        index,
    )
    period, slope = tag("FrameTime"), tag("RescaleSlope")
    fps = 1000 / period if period and period > 0 else tag("CineRate", "RecommendedDisplayFrameRate")
    spacing = tag("PixelSpacing", kind=_floats)
    size = (*((0, 0) if spacing is None else np.resize(spacing, 2)), tag("SliceThickness") or 0)
    geometry = Geometry.of(size) if corner is None or sides is None else Geometry.of(size, corner, np.roll(sides, 3))
    return _Image(path, index, key, position, time_tags, (slope or 1.0, tag("RescaleIntercept") or 0.0), fps, geometry)


def _floats(values: Any) -> np.ndarray:
    return np.array(values, float)


def _clips(images: list[_Image]) -> list[list[_Image]]:
    """Each slice over time is a clip. A volume that was taken once is one too, with its slices as the frames."""
    series: dict[tuple, dict[tuple, list[_Image]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for image in images:
        series[image.series_key][image.position].append(image)
    clips = []
    for _, positions in sorted(series.items()):
        slices = [_sorted_by_time(same) for _, same in sorted(positions.items())]
        if any(len(frames) > 1 for frames in slices):
            clips += slices
            continue
        volume = [frames[0] for frames in slices]
        follows_motion = len({image.time_tags[0] for image in volume}) == len(volume)
        clips.append(_sorted_by_time(volume) if follows_motion else volume)
    return clips


def _sorted_by_time(images: list[_Image]) -> list[_Image]:
    known = [all(value is not None for value in values) for values in zip(*(i.time_tags for i in images), strict=True)]
    return sorted(images, key=lambda image: tuple(itertools.compress(image.time_tags, known)))


def _rate_of_triggers(images: list[_Image]) -> float:
    gaps = np.diff([image.time_tags[2] or 0.0 for image in images])
    return float(1000 / np.median(gaps)) if len(gaps) and (gaps > 0).all() else DEFAULT_FPS


def _frames(images: list[_Image]) -> Generator[Frame, None, None]:
    for path, run in itertools.groupby(images, lambda image: image.path):
        with parsing(path, "DICOM", raises=EOFError):
            yield from _decoded(path, list(run))


def _decoded(path: Path, images: list[_Image]) -> Iterator[Frame]:
    pydicom = mri_library("pydicom")
    header = pydicom.dcmread(path, defer_size=_HEADER_BYTES, stop_before_pixels=True)
    source = pydicom.dcmread(path) if header.file_meta.TransferSyntaxUID.is_deflated else path
    decoded = pydicom.pixels.iter_pixels(source, indices=[image.frame for image in images])
    for pixels, image in zip(decoded, images, strict=True):
        if header.PhotometricInterpretation == "PALETTE COLOR":
            yield Frame.of(pydicom.pixels.apply_color_lut(pixels, header))
            continue
        if pixels.ndim == 3:
            yield Frame(pixels, int(header.BitsStored))
            continue
        if header.PhotometricInterpretation == "MONOCHROME1":  # the lowest value is white
            pixels = 2**header.BitsStored - 1 - pixels if pixels.dtype.kind == "u" else -1 - pixels
        if header.get("ModalityLUTSequence"):
            pixels = pydicom.pixels.apply_modality_lut(pixels, header)
        yield Frame(pixels if image.rescale == (1, 0) else pixels * image.rescale[0] + image.rescale[1], None)


def is_own_series(path: Path) -> bool:
    """Whether a folder holds nothing but an earlier output, which a new one may replace."""
    return path.suffix.lower() == ".dcm" and all(_OWN_FILE.fullmatch(each.name) for each in path.iterdir())


def write_dicom(path: Path, frames: Frames, output: Output) -> None:
    """Magnitudes of complex frames, or else their values, in 16 bits with the slope and intercept that restore them."""
    pydicom = mri_library("pydicom")
    if path.exists() and not (path.is_dir() and is_own_series(path)):
        raise FileExistsError(f"a DICOM series is a folder, and cannot replace {path}; choose another name")
    with partial_folder(path) as folder, spooled(path, frames) as (_, stored):
        if len(stored.shape) == 4 and not output.slices:
            raise ValueError(f"{path} takes grey frames; for colour choose .tif or .nii")
        black, white = levels_of(stored.slices(0))
        slope, seconds = float(_decimal((white - black) / _WHITE)), frame_time(output.fps)
        image = _series(pydicom, output, stored.shape, slope, black := float(_decimal(black)))
        low, high = output.levels or (black, white)
        image.WindowCenter, image.WindowWidth = _decimal((low + high) / 2), _decimal(abs(high - low))
        for t, frame in enumerate(stored.slices(0)):
            for place, pixels in enumerate(frame if output.slices else [frame]):
                values = np.abs(pixels) if np.iscomplexobj(pixels) else pixels
                samples = np.rint((values.astype(float) - black) / slope).clip(0, _WHITE)
                image.PixelData = samples.astype("<u2").tobytes()
                image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = pydicom.uid.generate_uid(None)
                image.InstanceNumber, image.TemporalPositionIdentifier = int(image.InstanceNumber) + 1, t + 1
                if seconds:
                    image.TriggerTime = _decimal(1000 * seconds * t)
                if output.geometry and output.geometry.corners:
                    image.ImagePositionPatient = list(map(_decimal, output.geometry.corners[place]))
                    image.ImageOrientationPatient = list(map(_decimal, np.roll(output.geometry.directions[place], 3)))
                image.save_as(folder / f"frame{t:05}-slice{place:03}.dcm", enforce_file_format=True)
        publish(folder, path)


def _series(pydicom: Any, output: Output, shape: tuple[int, ...], slope: float, intercept: float) -> Any:
    """What all its files share. They are secondary captures, since no sequence of a scanner's is known for them."""
    image, geometry = pydicom.Dataset(), output.geometry
    tags = dict.fromkeys(_REQUIRED_BUT_UNKNOWN, "") | {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": pydicom.uid.SecondaryCaptureImageStorage,
        "StudyInstanceUID": pydicom.uid.generate_uid(None),
        "SeriesInstanceUID": pydicom.uid.generate_uid(None),
        "FrameOfReferenceUID": pydicom.uid.generate_uid(None),
        "Modality": "OT",
        "ConversionType": "WSD",
        "ImageType": ["DERIVED", "SECONDARY"],
        "SeriesDescription": "sparse-kf estimate, not for diagnosis",
        "SeriesNumber": 1,
        "InstanceNumber": 0,
        "NumberOfTemporalPositions": shape[0],
        "RescaleSlope": _decimal(slope),
        "RescaleIntercept": _decimal(intercept),
        "RescaleType": "US",
        "VOILUTFunction": "LINEAR_EXACT",  # the usual one needs a window that is at least 1 wide
    }
    if geometry:
        tags |= {"PixelSpacing": list(map(_decimal, geometry.size[:2]))}
        tags |= {"SliceThickness": _decimal(geometry.size[2]) if geometry.size[2] else ""}
    image.update(tags | dict(output.patient))
    image.set_pixel_data(np.zeros(shape[-2:], "<u2"), "MONOCHROME2", 16)
    return image


def _decimal(value: float) -> str:
    return f"{value:.8g}"
