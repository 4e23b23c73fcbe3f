import concurrent.futures
import socket
import struct
from pathlib import Path

import ismrmrd
import numpy as np
import pytest
from full_disk import room_for
from ismrmrd.serialization import ConfigFile, ConfigText, ProtocolDeserializer
from mrd_streams import (
    GEOMETRY,
    OVERSAMPLED,
    answers,
    as_bytes,
    as_file,
    ask,
    cartesian,
    connected,
    header,
    lines,
    noise_scan,
    pixels,
    readout,
    spokes,
)
from scan_simulation import IMAGES, KSPACE, MASKS, C, H, T, W, correlation, error, radial, tracked

from torch_sparse_kf.data.scans.mrd import arrivals
from torch_sparse_kf.running import Server, Settings, replay

QUICK = Settings(filter="view-sharing")
EVEN_LINES = np.broadcast_to((np.arange(H) % 2 == 0)[:, None], MASKS.shape)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def server():
    with Server(QUICK, port=0) as running:
        yield running


def with_references(mode, every_frame):
    readouts = [header(mode=mode), *noise_scan()]
    for t in range(T):
        rows = range(7, 19, 1 if mode == "separate" else 2) if every_frame or t == 0 else ()
        kind = "IS_PARALLEL_CALIBRATION"
        readouts += [readout(OVERSAMPLED[t, :, row], kind, kspace_encode_step_1=row, repetition=t) for row in rows]
        readouts += lines(t, masks=EVEN_LINES, flagged=False)
    return readouts


SCANS = {
    "flagged lines": cartesian,
    "repetitions alone": lambda: cartesian(flagged=False),
    "no noise scan": lambda: [header(), *cartesian()[2:]],
    "phases": lambda: [header(), *(each for t in range(T) for each in lines(t, phase=t))],
    "a separate reference": lambda: with_references("separate", False),
    "embedded references": lambda: with_references("embedded", True),
    "references of no stated kind": lambda: with_references(None, True),
    "spokes": spokes,
}


@pytest.mark.parametrize("scan", SCANS)
def test_the_images_are_those_of_track_causal(scan, server):
    images, _ = ask(server, messages := SCANS[scan]())
    assert error(pixels(images), tracked(f"{as_file(messages)} --causal --filter view-sharing")) < 1e-12
    assert correlation(pixels(images)[-1], IMAGES[-1]) > 0.6  # view sharing does not unfold even lines well


@pytest.mark.slow
def test_so_they_are_by_default_and_for_two_clients_at_once():
    scans = cartesian(), spokes()
    with Server(port=0) as default, concurrent.futures.ThreadPoolExecutor() as clients:
        found = list(clients.map(lambda messages: ask(default, messages), scans))
    for index, (images, texts) in enumerate(found):
        assert error(pixels(images), tracked(f"{as_file(scans[index], f'{index}.h5')} --causal")) < 1e-12
        assert "INFO auto picks learned-mri for mri." in texts


def test_a_stream_of_spokes_is_cut_into_frames():
    with Server(Settings(filter="view-sharing", reading={"spokes": 10}), port=0, magnitude=True) as cutting:
        images, _ = ask(cutting, messages := spokes(flagged=False))
    assert images[0].data.dtype == np.float32
    assert (
        error(pixels(images), abs(tracked(f"{as_file(messages)} --causal --spokes 10 --filter view-sharing"))) < 1e-12
    )


def test_interleaved_slices_are_tracked_apart(server):
    by_slice = [[each for t in range(T) for each in lines(t, gain=1 + place, slice=place)] for place in range(2)]
    images, _ = ask(
        server, messages := [header(), *noise_scan(), *(each for pair in zip(*by_slice, strict=True) for each in pair)]
    )
    assert [(image.repetition, image.slice) for image in images] == list(np.ndindex(T, 2))
    assert (
        error(pixels(images).reshape(T, 2, H, W), tracked(f"{as_file(messages)} --causal --filter view-sharing")) < 1e-8
    )


def test_each_image_comes_with_its_geometry_before_the_next_frame_is_sent(server):
    waveform = ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32))
    xml = header().toXML().encode() + b"\0"  # as python-ismrmrd-server's client ends its texts
    opening = [ConfigText("<any/>"), struct.pack("<HI", 3, len(xml)) + xml, "{}", waveform, np.ones((2, 3), "f4")]
    with connected(server) as connection, connection.makefile("rb") as stream:
        connection.sendall(as_bytes(opening, close=False))
        images = (each for each in ProtocolDeserializer(stream).deserialize() if isinstance(each, ismrmrd.Image))
        for t in range(T):
            connection.sendall(as_bytes(lines(t), close=False))
            image = next(images)
            assert (image.repetition, image.image_index, image.matrix_size) == (t, t + 1, (W, H, 1))
            assert tuple(image.field_of_view) == (10 * W, 10 * H, 5)
            for name, value in GEOMETRY.items():
                assert tuple(getattr(image, name)) == pytest.approx(value)
        connection.sendall(as_bytes([]))
        assert list(images) == []


def promising(**sizes):
    head = ismrmrd.AcquisitionHeader(**sizes)
    return struct.pack("<H", 1008) + bytes(head)


@pytest.mark.parametrize(
    ("messages", "complaint"),
    [
        (lambda: [ConfigFile("../../os")], "no configuration '../../os'"),
        (lambda: [b"GET / HTTP/1.1\r\n"], "no MRD stream"),
        (lambda: [struct.pack("<HI", 3, 2**32 - 1)], "the limit is"),
        (lambda: [struct.pack("<HI", 3, 4) + b"<a/>"], "cannot read the header"),
        (lambda: [struct.pack("<HI", 3, 8) + b"<!ENTITY"], "entities"),
        (
            lambda: [header(), promising(number_of_samples=65535, active_channels=65535, trajectory_dimensions=999)],
            "the limit is",
        ),
        (lambda: [header(), struct.pack("<HHHHQQ", 1030, 5, 0, 2, 2**63, 2**63)], "the limit is"),
        (lambda: lines(0), "before its header"),
        (lambda: [header(), header()], "second header"),
        (lambda: [header(), *noise_scan()], "no complete frame"),
        (lambda: [header(encoded=(60000, 60000, 1)), *lines(0)], "sides of 1 to 1024"),
        (lambda: [header(encoded=(2 * W, H, 8)), *lines(0)], "3-D scan"),
        (lambda: [header("epi"), *lines(0)], "EPI"),
        (lambda: [header(), *lines(0), readout(np.ones((C + 1, 2 * W)), "LAST_IN_SLICE")], "now has 5"),
        (lambda: [header(), *lines(0, gain=1e39)], "finite"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_malformed_stream_gets_an_error_and_the_server_goes_on(messages, complaint, server):
    last = ask(server, messages())[1][-1]
    assert last.startswith("ERROR")
    assert complaint in last
    assert len(ask(server, cartesian(1))[0]) == 1


def test_a_frame_that_never_ends_meets_the_limit(server, monkeypatch):
    monkeypatch.setattr(arrivals, "MOST_HELD_BYTES", 2**20)
    assert "unfinished frames" in ask(server, [header(), *lines(0, flagged=False) * 30])[1][-1]


def test_stalled_and_vanished_clients_disturb_no_other(server):
    expected = pixels(ask(server, cartesian())[0])
    with connected(server) as stalled:
        stalled.sendall(as_bytes(cartesian())[:20_000])
        with connected(server) as vanishing:
            vanishing.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            vanishing.sendall(as_bytes(cartesian())[:100_000])
        assert np.array_equal(pixels(ask(server, cartesian())[0]), expected)


def test_a_silent_client_is_told_and_one_too_many_is_refused():
    with Server(QUICK, port=0, timeout=0.2) as impatient:
        images, texts = ask(impatient, cartesian(1), close=False)
    assert len(images) == 1
    assert "sent nothing for 0.2 s" in texts[-1]
    with Server(QUICK, port=0, clients=1) as small, connected(small) as first:
        first.sendall(as_bytes(cartesian(1), close=False))
        first.recv(1)
        with connected(small) as second, second.makefile("rb") as stream:
            assert answers(stream) == ([], ["ERROR the server has as many clients as it takes"])


def test_a_tracker_that_falls_behind_says_so_and_still_gives_the_newest_frame():
    with Server(QUICK, port=0, max_delay=0) as hurried:
        images, texts = ask(hurried, cartesian(40))
    numbers = [image.repetition for image in images]
    assert (numbers[0], numbers[-1]) == (0, 39)
    assert texts[-1].startswith("WRN ")
    assert f"has skipped {40 - len(numbers)} frames" in texts[-1]


def test_the_configuration_dicom_gives_16_bit_magnitudes_on_one_scale_with_a_window(server):
    scan = [header(), *noise_scan(), *(each for t in range(T) for each in lines(t, gain=1e-5 * (1 + t)))]
    images, magnitudes = ask(server, scan, "dicom")[0], abs(pixels(ask(server, scan)[0]))
    assert {(image.data.dtype.name, image.image_type) for image in images} == {("uint16", ismrmrd.IMTYPE_MAGNITUDE)}
    assert {(image.meta["WindowCenter"], image.meta["WindowWidth"]) for image in images} == {("2048", "4096")}
    np.testing.assert_allclose(pixels(images), 4095 * magnitudes / magnitudes[0].max(), atol=0.51)
    images, texts = ask(server, [*cartesian(1), *lines(1, gain=100)], "dicom")
    assert pixels(images).max() == 65535
    assert any("clipped" in text for text in texts)


def test_gadgetrons_query_gets_a_response_with_its_number(server):
    with connected(server) as connection, connection.makefile("rb") as stream:
        connection.sendall(struct.pack("<HQQQ", 6, 0, 77, 15) + b"gadgetron::info")
        kind, number, size = struct.unpack("<HQQ", stream.read(18))
        assert (kind, number, stream.read(size)[:9]) == (7, 77, b"sparse-kf")
        connection.sendall(as_bytes([]))
        assert answers(stream) == ([], [])


@pytest.mark.parametrize("fault", ["full disk", "no folder"])
def test_a_scan_goes_on_when_its_recording_fails(fault, server):
    with Server(QUICK, port=0, record="kept") as recording, room_for(50_000):
        if fault == "no folder":
            Path("kept").rmdir()
        images, texts = ask(recording, cartesian())
    assert np.array_equal(pixels(images), pixels(ask(server, cartesian())[0]))
    assert sum(text.startswith("WRN The recording has stopped") for text in texts) == 1


def test_a_recording_holds_what_was_sent_and_opens_even_if_cut_short():
    with Server(QUICK, port=0, record="kept") as recording:
        images, _ = ask(recording, cartesian())
    (path,) = Path("kept").iterdir()
    assert path.read_bytes() == as_bytes([ConfigFile("default"), *cartesian()])
    assert error(tracked(f"{path} --causal --filter view-sharing"), pixels(images)) < 1e-12
    path.write_bytes(path.read_bytes()[:-100])
    assert error(tracked(f"{path} --causal --filter view-sharing")[:-1], pixels(images)[:-1]) < 1e-12


@pytest.mark.parametrize("kind", ["lines", "spokes", "ISMRMRD"])
def test_any_scan_can_be_replayed(kind, server):
    kspace, path = radial(IMAGES, 13)
    np.savez("scan.npz", **{"kspace": kspace, "trajectory": path} if kind == "spokes" else {"kspace": KSPACE})
    name = as_file(cartesian()) if kind == "ISMRMRD" else "scan.npz"
    replies = list(replay(name, server.address, frame_time=0.001))
    assert [(reply.repetition, reply.skipped) for reply in replies] == [(t, 0) for t in range(T)]
    assert all(reply.delay > 0 for reply in replies)
    assert (
        error(np.array([reply.x.numpy() for reply in replies]), tracked(f"{name} --causal --filter view-sharing"))
        < 1e-12
    )


def test_the_real_radial_phantom_streams_as_it_is_tracked(footage):
    path = footage / "mri/radial_phantom.npz"
    with Server(port=0) as default:
        found = [reply.x.numpy() for reply in replay(path, default.address, frame_time=0, reading={"spokes": 13})]
    assert error(np.array(found), tracked(f"{path} --spokes 13 --causal")) < 1e-12


@pytest.mark.filterwarnings("error")  # so it never begins to listen
def test_it_warns_before_it_listens_to_other_machines():
    with pytest.raises(UserWarning, match="no authentication"), Server(QUICK, host="0.0.0.0", port=0):
        pass


def test_it_listens_on_loopback_and_refuses_to_look_ahead(server):
    assert server.address[0] == "127.0.0.1"
    with pytest.raises(ValueError, match="takes no lag"):
        Server(Settings(lag=2))
    with pytest.raises(OSError, match="cannot listen"), Server(QUICK, port=server.address[1]):
        pass


@pytest.mark.slow
def test_the_default_tracker_names_the_faster_one_when_it_falls_behind():
    with Server(port=0, max_delay=0) as hurried:
        assert any("--filter learned-mri-fast" in text for text in ask(hurried, cartesian(12))[1])
