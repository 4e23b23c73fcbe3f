"""DICOM series and multi-frame files, through pydicom. Frames are ordered by their tags, never by file names."""

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_sparse_kf._files import partial_folder, publish
from torch_sparse_kf.data.arrays.stored import Frames, spooled
from torch_sparse_kf.data.clips.frames import Frame, Output, Source, chosen_series, levels_of
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, Options, check_frame_size, frame_time, package, parsing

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
_OWN_UIDS = ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
_SECONDARY_CAPTURE = {  # since no sequence of a scanner's is known for an estimate
    "SpecificCharacterSet": "ISO_IR 192",
    "SOPClassUID": "1.2.840.10008.5.1.4.1.1.7",
    "Modality": "OT",
    "ConversionType": "WSD",
    "ImageType": ["DERIVED", "SECONDARY"],
    "SeriesDescription": "sparse-kf estimate, not for diagnosis",
    "SeriesNumber": 1,
    "RescaleType": "US",
    "VOILUTFunction": "LINEAR_EXACT",  # the usual one needs a window that is at least 1 wide
}


class _Image:
    """One frame of one file. The tags of its `groups` come before those of the `header`."""

    def __init__(self, path: Path, frame: int, header: Any, groups: dict[str, Any], is_loop: bool) -> None:
        def tag(*names: str, kind: Any = float) -> Any:
            values = (source.get(name) for name in names for source in (groups, header))
            return next((kind(value) for value in values if value is not None and str(value) != ""), None)

        self.path, self.frame, self.rescale = path, frame, (tag("RescaleSlope") or 1, tag("RescaleIntercept") or 0)
        series = tag("SeriesNumber") or 0, tag("SeriesInstanceUID", kind=str) or ""
        contrast = tag("EffectiveEchoTime", "EchoNumbers") or 0, tag("FrameType", "ImageType", kind=str) or ""
        loop = (tag("InstanceNumber") or 0, str(path)) if is_loop else ()  # each cine file is a clip of its own
        self.series_key = *series, *contrast, header.Rows, header.Columns, loop
        clock = tag("AcquisitionTime", kind=str)
        clock = clock and (tag("AcquisitionDate", kind=str) or "") + clock.replace(":", "")
        acquired = tag("FrameAcquisitionDateTime", kind=str) or clock or tag("AcquisitionDateTime", kind=str)
        phase = tag("TemporalPositionIndex", "TemporalPositionIdentifier")
        self.trigger = tag("NominalCardiacTriggerDelayTime", "TriggerTime")
        self.time_tags = phase, acquired, self.trigger, tag("InstanceNumber"), frame  # the most reliable first
        period = tag("FrameTime") or 0
        self.fps = 1000 / period if period > 0 else tag("CineRate", "RecommendedDisplayFrameRate")
        corner, sides = tag("ImagePositionPatient", kind=np.float64), tag("ImageOrientationPatient", kind=np.float64)
        spacing, location = tag("PixelSpacing", kind=np.float64), tag("SliceLocation")
        size = *np.resize(0 if spacing is None else spacing, 2), tag("SliceThickness") or 0
        if corner is None or sides is None:
            self.position = () if location is None else (round(location / _SAME_PLACE),)
            self.geometry = Geometry.of(size)
        else:  # the slice's direction, and then its distance along its normal
            self.position = (*np.round(sides, 2), round(np.cross(sides[:3], sides[3:]) @ corner / _SAME_PLACE))
            self.geometry = Geometry.of(size, corner, np.roll(sides, 3))


def is_dicom(path: Path) -> bool:
    """Scanners often write files with no suffix, or named by a dotted number."""
    if not path.is_file() or path.name.upper() == "DICOMDIR" or (path.suffix and not path.suffix[1:].isdigit()):
        return path.suffix.lower() in DICOM_SUFFIXES and path.is_file()
    with path.open("rb") as file:
        return file.read(_PREAMBLE + 4)[_PREAMBLE:] == b"DICM"


def dicom_source(path: Path, given: Options, files: list[Path] | None = None) -> Source:
    """The clip in one file, or in the `files` of a folder."""
    clips = _clips([image for file in files or [path] for image in dicom_images(file)])
    if not clips:
        raise ValueError(f"{path} holds no DICOM images")
    images = clips[chosen_series(path, len(clips), given.series, "by series number, echo, image type and slice")]
    is_one_slice = len({image.position for image in images}) == 1
    if is_one_slice and len({image.time_tags for image in images}) < len(images):
        warnings.warn(f"{path}: its tags do not give every frame's order, so file names decide", stacklevel=1)
    geometry = images[0].geometry
    if geometry and not is_one_slice:  # slices that are read as frames share no place
        geometry = Geometry(geometry.size)
    gaps = np.diff([image.trigger or 0.0 for image in images])
    fps = images[0].fps or (float(1000 / np.median(gaps)) if len(gaps) and (gaps > 0).all() else DEFAULT_FPS)

    def frames() -> Iterator[Frame]:
        for file, run in itertools.groupby(images, lambda image: image.path):
            with parsing(file, "DICOM", raises=EOFError):
                yield from _decoded(file, list(run))

    return Source(frames, len(images), fps, geometry=geometry)


def dicom_images(path: Path) -> list[_Image]:
    pydicom = package("pydicom")
    with parsing(path, "DICOM"):
        header = pydicom.dcmread(path, defer_size=_HEADER_BYTES, stop_before_pixels=True)
        if "Rows" not in header:  # a report or an index
            return []
        if not 0 < (count := int(header.get("NumberOfFrames") or 1)) <= path.stat().st_size:
            raise ValueError(f"its header promises {count} frames")
        shared = _group_tags((header.get("SharedFunctionalGroupsSequence") or [[]])[0])
        own = [_group_tags(groups) for groups in header.get("PerFrameFunctionalGroupsSequence") or []]
        check_frame_size(path, (int(header.Rows), int(header.Columns)))
        return [_Image(path, t, header, shared | (own[t] if own else {}), count > 1 and not own) for t in range(count)]


def _group_tags(groups: Any) -> dict[str, Any]:
    """An enhanced file keeps in nested groups what others keep at the top."""
    items = [group.value[0] for group in groups if group.VR == "SQ" and group.value and not group.is_private]
    return {element.keyword: element.value for item in items for element in item}


def _clips(images: list[_Image]) -> list[list[_Image]]:
    """Each slice over time is a clip. A volume that was taken once is one too, with its slices as the frames."""
    clips, in_order = [], sorted(images, key=lambda image: (image.series_key, image.position))
    for series in (list(group) for _, group in itertools.groupby(in_order, lambda image: image.series_key)):
        slices = [_sorted_by_time(list(same)) for _, same in itertools.groupby(series, lambda image: image.position)]
        follows_motion = len({image.time_tags[0] for image in series}) == len(series)
        clips += slices if len(slices) < len(series) else [_sorted_by_time(series) if follows_motion else series]
    return clips


def _sorted_by_time(images: list[_Image]) -> list[_Image]:
    known = [all(value is not None for value in values) for values in zip(*(i.time_tags for i in images), strict=True)]
    return sorted(images, key=lambda image: tuple(itertools.compress(image.time_tags, known)))


def _decoded(path: Path, images: list[_Image]) -> Iterator[Frame]:
    pydicom = package("pydicom")
    header = pydicom.dcmread(path, defer_size=_HEADER_BYTES, stop_before_pixels=True)
    source = pydicom.dcmread(path) if header.file_meta.TransferSyntaxUID.is_deflated else path
    decoded = pydicom.pixels.iter_pixels(source, indices=[image.frame for image in images])
    for pixels, image in zip(decoded, images, strict=True):
        if header.PhotometricInterpretation == "PALETTE COLOR":
            yield Frame.of(pydicom.pixels.apply_color_lut(pixels, header))
        elif pixels.ndim == 3:
            yield Frame(pixels, int(header.BitsStored))
        else:
            if header.PhotometricInterpretation == "MONOCHROME1":  # the lowest value is white
                pixels = 2**header.BitsStored - 1 - pixels if pixels.dtype.kind == "u" else -1 - pixels
            pixels = pydicom.pixels.apply_modality_lut(pixels, header) if header.get("ModalityLUTSequence") else pixels
            yield Frame(pixels if image.rescale == (1, 0) else pixels * image.rescale[0] + image.rescale[1])


def is_own_series(path: Path) -> bool:
    """Whether a folder holds nothing but an earlier output, which a new one may replace."""
    return path.suffix.lower() == ".dcm" and all(_OWN_FILE.fullmatch(each.name) for each in path.iterdir())


def write_dicom(path: Path, frames: Frames, output: Output) -> None:
    """Magnitudes of complex frames, or else their values, in 16 bits with the slope and intercept that restore them."""
    pydicom, geometry, seconds = package("pydicom"), output.geometry, frame_time(output.fps)
    if path.exists() and not (path.is_dir() and is_own_series(path)):
        raise FileExistsError(f"a DICOM series is a folder, and cannot replace {path}; choose another name")
    image = pydicom.Dataset()
    image.update(dict.fromkeys(_REQUIRED_BUT_UNKNOWN, "") | _SECONDARY_CAPTURE)
    image.update({name: pydicom.uid.generate_uid(None) for name in _OWN_UIDS} | dict(output.patient))
    if geometry:
        image.PixelSpacing = list(map(_decimal, geometry.size[:2]))
        image.SliceThickness = _decimal(geometry.size[2]) if geometry.size[2] else ""
    with partial_folder(path) as folder, spooled(path, frames) as (_, stored):
        black, white = levels_of(stored.slices(0))
        image.RescaleSlope, image.RescaleIntercept = _decimal((white - black) / _WHITE), _decimal(black)
        slope, black = float(image.RescaleSlope), float(image.RescaleIntercept)  # as they are stored
        low, high = output.levels or (black, white)
        image.WindowCenter, image.WindowWidth = _decimal((low + high) / 2), _decimal(abs(high - low))
        image.NumberOfTemporalPositions = stored.shape[0]
        image.set_pixel_data(np.zeros(stored.shape[-2:], "<u2"), "MONOCHROME2", 16)
        for number, (t, place, pixels) in enumerate(output.planes(stored.slices(0)), 1):
            values = (np.abs(pixels) if np.iscomplexobj(pixels) else pixels).astype(float)
            samples = np.rint((values - black) / slope).clip(0, _WHITE)
            image.PixelData = samples.astype("<u2").tobytes()
            image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = pydicom.uid.generate_uid(None)
            image.InstanceNumber, image.TemporalPositionIdentifier = number, t + 1
            if seconds:
                image.TriggerTime = _decimal(1000 * seconds * t)
            if geometry and geometry.corners:
                image.ImagePositionPatient = list(map(_decimal, geometry.corners[place]))
                image.ImageOrientationPatient = list(map(_decimal, np.roll(geometry.directions[place], 3)))
            image.save_as(folder / f"frame{t:05}-slice{place:03}.dcm", enforce_file_format=True)
        publish(folder, path)


def _decimal(value: float) -> str:
    return f"{value:.8g}"
