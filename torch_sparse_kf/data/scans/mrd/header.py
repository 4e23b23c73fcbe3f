"""What we use of ISMRMRD's XML header. Its own library refuses one that lacks any required field, as many do."""

import math
from typing import NamedTuple
from xml.etree import ElementTree

from torch_sparse_kf.data.parsing import parsing

_PATIENT = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "StudyID": "studyInformation/studyID",
    "StudyDate": "studyInformation/studyDate",
    "AccessionNumber": "studyInformation/accessionNumber",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
    "PatientPosition": "measurementInformation/patientPosition",
}
_LARGEST = 2**16 - 1  # of the format's sizes and counters


class Space(NamedTuple):
    """A matrix and its field of view in millimetres, each as `(down, across, through)`. An unknown length is 0."""

    matrix: tuple[int, ...]
    field: tuple[float, ...]


class Encoding(NamedTuple):
    """`lines` has the first and the last line, if the header gives them."""

    encoded: Space
    recon: Space
    trajectory: str
    centre_line: int
    centre_partition: int
    lines: tuple[int, ...]
    calibration_mode: str


class Header(NamedTuple):
    """`noise_bandwidth` is the share of the sampled band that the receiver's filter lets noise into."""

    encodings: list[Encoding]
    noise_bandwidth: float
    has_pilot_tone: bool
    vendor: str
    patient: dict[str, str]


def parsed_header(label: object, xml: bytes | str) -> Header:
    with parsing(f"the header of {label}", "ISMRMRD's XML"):
        if b"<!ENTITY" in (xml := xml.encode() if isinstance(xml, str) else xml):
            raise ValueError("it declares entities, which could expand without limit")
        root = ElementTree.fromstring(xml.rstrip(b"\0").lstrip())
        if not (encodings := list(map(_encoding, root.iterfind("{*}encoding")))):
            raise ValueError("it has no encoding")
        bandwidth = _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
        switches = {_text(each, "name"): _text(each, "value") for each in root.iterfind("{*}userParameters/*")}
        patient = {tag: _text(root, path) for tag, path in _PATIENT.items()}
    return Header(
        encodings,
        bandwidth if 0 < bandwidth <= 1 else 1.0,
        switches.get("PilotTone", "0") not in ("", "0"),
        _text(root, "acquisitionSystemInformation/systemVendor").lower(),
        {tag: text.replace("-", "") if tag.endswith("Date") else text for tag, text in patient.items() if text},
    )


def _encoding(node: ElementTree.Element) -> Encoding:
    encoded, recon = _space(node, "encodedSpace"), _space(node, "reconSpace")
    encoded, recon = (one if min(one.matrix) else other for one, other in ((encoded, recon), (recon, encoded)))
    if not min(encoded.matrix):
        raise ValueError("its encoding gives no matrix size")
    is_epi = "EPI" in _text(node, "trajectoryDescription/identifier").upper()
    first, last, centre = (
        _count(node, f"encodingLimits/kspace_encoding_step_1/{end}") for end in ("minimum", "maximum", "center")
    )
    return Encoding(
        encoded,
        recon,
        "epi" if is_epi else _text(node, "trajectory").lower() or "cartesian",
        centre or encoded.matrix[0] // 2,
        _count(node, "encodingLimits/kspace_encoding_step_2/center"),
        (first, last) if last else (),
        _text(node, "parallelImaging/calibrationMode").lower(),
    )


def _space(node: ElementTree.Element, name: str) -> Space:
    down, across, through = (_count(node, f"{name}/matrixSize/{axis}") for axis in "yxz")
    return Space((down, across, through or 1), tuple(_number(node, f"{name}/fieldOfView_mm/{axis}") for axis in "yxz"))


def _text(node: ElementTree.Element, path: str) -> str:
    return node.findtext("/".join("{*}" + name for name in path.split("/")), "").strip()


def _number(node: ElementTree.Element, path: str) -> float:
    if not 0 <= (value := float(_text(node, path) or 0)) < math.inf:
        raise ValueError(f"{path} is {value}")
    return value


def _count(node: ElementTree.Element, path: str) -> int:
    if (value := _number(node, path)) > _LARGEST:
        raise ValueError(f"{path} is {value:g}, more than the format allows")
    return int(value)
