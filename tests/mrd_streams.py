"""MRD streams and files, written and read by the format's own library."""

import io
import socket
import threading

import ismrmrd
import numpy as np
from ismrmrd.serialization import ConfigFile, ProtocolDeserializer, ProtocolSerializer
from scan_simulation import IMAGES, MAPS, MASKS, C, H, T, W, fft, noise, radial

GEOMETRY = {"position": (1, 2, 3), "read_dir": (0, 1, 0), "phase_dir": (0.6, 0, 0.8), "slice_dir": (0.8, 0, -0.6)}
OVERSAMPLED = fft(np.pad(IMAGES[:, None] * MAPS, [(0, 0)] * 3 + [(W // 2, W // 2)])) + noise((T, C, H, 2 * W), 1e-4)


def header(trajectory="cartesian", encoded=(2 * W, H, 1), mode=None):
    space = "<{0}><matrixSize><x>{1}</x><y>{2}</y><z>{3}</z></matrixSize>"
    space += "<fieldOfView_mm><x>{1}0</x><y>{2}0</y><z>5</z></fieldOfView_mm></{0}>"
    steps = "<kspace_encoding_step_1>2</kspace_encoding_step_1><kspace_encoding_step_2>1</kspace_encoding_step_2>"
    parallel = f"<accelerationFactor>{steps}</accelerationFactor><calibrationMode>{mode}</calibrationMode>"
    return ismrmrd.xsd.CreateFromDocument(
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions><H1resonanceFrequency_Hz>1'
        f"</H1resonanceFrequency_Hz></experimentalConditions><encoding>{space.format('encodedSpace', *encoded)}"
        f"{space.format('reconSpace', W, H, 1)}<encodingLimits/><trajectory>{trajectory}</trajectory>"
        f"{f'<parallelImaging>{parallel}</parallelImaging>' * bool(mode)}</encoding></ismrmrdHeader>"
    )


def readout(samples, *flags, trajectory=None, **counters):
    made = ismrmrd.Acquisition.from_array(samples.astype(np.complex64), trajectory, **GEOMETRY)
    for flag in filter(None, flags):
        made.set_flag(getattr(ismrmrd, f"ACQ_{flag}"))
    for name, value in counters.items():
        setattr(made.idx, name, value)
    return made


def noise_scan():
    return [readout(noise((C, 400), 1e-4, seed=1), "IS_NOISE_MEASUREMENT")]


def lines(t, *, flagged=True, gain=1, masks=MASKS, **counters):
    rows, counters = (
        np.flatnonzero(masks[t % T, :, 0]),
        counters if "phase" in counters else {"repetition": t} | counters,
    )
    last = dict.fromkeys(rows[-1:] if flagged else (), "LAST_IN_SLICE")
    return [
        readout(gain * OVERSAMPLED[t % T, :, row], last.get(row), kspace_encode_step_1=row, **counters) for row in rows
    ]


def cartesian(frames=T, **options):
    return [header(), *noise_scan(), *(each for t in range(frames) for each in lines(t, **options))]


def spokes(flagged=True):
    kspace, path = radial(IMAGES, 13)
    kspace, path = kspace + noise(kspace.shape, 1e-4), (path / (H, W))[..., ::-1].astype("f4")
    readouts = [
        readout(kspace[t, :, r], "LAST_IN_SLICE" * (flagged and r == 12), trajectory=path[t, r], repetition=t * flagged)
        for t, r in np.ndindex(T, 13)
    ]
    return [header("radial", (W, H, 1)), *readouts]


def as_bytes(messages, close=True):
    serializer = ProtocolSerializer(stream := io.BytesIO())
    for message in messages:
        stream.write(message) if isinstance(message, bytes) else serializer.serialize(message)
    if close:
        serializer.close()
    return stream.getvalue()


def as_file(messages, path="scan.h5"):
    dataset = ismrmrd.Dataset(str(path))
    dataset.write_xml_header(messages[0].toXML())
    for message in messages[1:]:
        dataset.append_acquisition(message)
    dataset.close()
    return str(path)


def answers(stream):
    """The images, and the lines of text."""
    found = list(ProtocolDeserializer(stream).deserialize())
    texts = [each for each in found if isinstance(each, str)]
    assert all(text.endswith("\0") for text in texts)
    return [each for each in found if isinstance(each, ismrmrd.Image)], [text[:-1] for text in texts]


def connected(server):
    return socket.create_connection(server.address, timeout=300)


def ask(server, messages, name="default", close=True):
    with connected(server) as connection, connection.makefile("rb") as stream:
        content = as_bytes([ConfigFile(name), *messages], close)
        (sender := threading.Thread(target=connection.sendall, args=(content,))).start()
        found = answers(stream)
        sender.join()
    return found


def pixels(images):
    return np.array([image.data[0, 0] for image in images])
