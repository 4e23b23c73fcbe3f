"""The scanners' own raw formats. We read none of them, but say which program converts each."""

import re
from pathlib import Path

_BRUKER = re.compile(r"fid|ser|acqp|method|rawdata\.job\d+")
_GE = re.compile(r"p\d+\.7(\.\w+)?|scanarchive.*\.h5")
_PHILIPS_PAIRS = {
    ".raw": (".lab", ".sin"),
    ".lab": (".raw",),
    ".sin": (".raw",),
    ".data": (".list",),
    ".list": (".data",),
}


def refuse_vendors_file(path: Path) -> None:
    """Raise if it, or what a folder holds, is raw data in a vendor's format."""
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.is_file() and (vendor := _vendor(file)):
            converter = f"{vendor.lower()}_to_ismrmrd, from the ISMRMRD project"
            raise ValueError(
                f"{file} looks like raw data of a {vendor} scanner; convert it with {converter}, and track that file"
            )


def _vendor(path: Path) -> str | None:
    name, suffix = path.name.lower(), path.suffix.lower()
    if _BRUKER.fullmatch(name):
        return "Bruker"
    if _GE.fullmatch(name) or suffix == ".7":
        return "GE"
    if suffix in (".lab", ".sin") or any(path.with_suffix(other).exists() for other in _PHILIPS_PAIRS.get(suffix, ())):
        return "Philips"
    with path.open("rb") as file:
        return "Siemens" if suffix == ".dat" and (name.startswith("meas") or b"\0" in file.read(64)) else None
