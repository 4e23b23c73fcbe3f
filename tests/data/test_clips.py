import pickle
import subprocess
import sys
import warnings

import av
import numpy as np
import psutil
import pytest
import scipy.io
import tifffile
import torch
from matlab_files import save_matlab_hdf5
from PIL import Image
from torch.utils.data import DataLoader

from torch_sparse_kf.data import Clip, read_clip, write_clip
from torch_sparse_kf.data.clips.clip import find_clips

GREY = np.random.default_rng(0).integers(0, 256, (12, 18, 22), dtype=np.uint8)
ODD = np.ascontiguousarray(GREY[:, :17, :21])
COLOUR = np.stack([ODD, ODD[::-1], 255 - ODD], -1)
DEEP = GREY.astype(np.uint16) * 251


def scaled(samples, bits=8):
    return torch.from_numpy(samples / ((2**bits - 1) / 2) - 1).float()


def planar(luma):
    """4:2:0 frames with this luma, and a colour cast that must not leak into it."""
    return np.concatenate([luma, np.full((len(luma), luma.shape[1] // 2, luma.shape[2]), 90, luma.dtype)], 1)


def video_frame(samples, layout):
    if layout != "gray10le":
        return av.VideoFrame.from_ndarray(samples, layout)
    frame = av.VideoFrame(*samples.shape[::-1], layout)  # PyAV 14 takes no array in this layout
    frame.planes[0].update(np.pad(samples, ((0, 0), (0, frame.planes[0].line_size // 2 - frame.width))).tobytes())
    return frame


def encode(path, frames, layout, codec, *, stored=None, rotation=0, options=None, container_options=None):
    with av.open(str(path), "w", options=container_options or {}) as container:
        stream = container.add_stream(codec, 25, options or {})
        pictures = [video_frame(frame, layout) for frame in frames]
        stream.width, stream.height, stream.pix_fmt = pictures[0].width, pictures[0].height, stored or layout
        if rotation:
            stream.set_display_rotation(rotation)
        for picture in [*pictures, None]:
            container.mux(stream.encode(picture))
    return path


def lossless(path, **options):
    codec = {".y4m": "rawvideo", ".avi": "ffv1", ".mkv": "ffv1"}.get(path.suffix, "libx264")
    exact = {"qp": "0"} if codec == "libx264" else {}
    return encode(path, planar(GREY), "yuv420p", codec, options=exact, **options)


def save_images(folder, frames, suffix):
    folder.mkdir()
    for index, frame in enumerate(frames):
        if suffix == ".pgm" and frame.dtype == np.uint16:  # which Pillow 10 reads, but cannot write
            frame = frame.astype(np.int32)
        Image.fromarray(frame).save(folder / f"frame{index}{suffix}")
    return folder


def save_pages(path, frames, **options):
    first, *others = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=others, **options)
    return path


@pytest.mark.parametrize("name", ["a.mp4", "a.avi", "a.mkv", "a.y4m", "a.264", "видео 映像.mp4", "take:1 %d.mkv"])
def test_video_gives_its_raw_luma(tmp_path, name):
    path = lossless(tmp_path / f"plain.{name.rpartition('.')[2]}").rename(tmp_path / name)
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(read_clip(path), scaled(GREY))


@pytest.mark.parametrize(("layout", "bits"), [("gray10le", 10), ("gray16le", 16)])
def test_deep_video(tmp_path, layout, bits):
    samples = DEEP[:, :17, :21] >> (16 - bits)
    torch.testing.assert_close(read_clip(encode(tmp_path / "a.mkv", samples, layout, "ffv1")), scaled(samples, bits))


def test_packed_video_keeps_its_luma(tmp_path):
    path = encode(tmp_path / "a.avi", planar(GREY), "yuv420p", "rawvideo", stored="yuyv422")
    torch.testing.assert_close(read_clip(path), scaled(GREY))


@pytest.mark.skipif(not hasattr(av.VideoStream, "set_display_rotation"), reason="this PyAV cannot write a rotation")
@pytest.mark.parametrize("quarter_turns", [1, 2, -1])
def test_rotation_metadata_is_applied(tmp_path, quarter_turns):
    path = lossless(tmp_path / "a.mp4", rotation=90 * quarter_turns)  # counter-clockwise, as FFmpeg counts
    torch.testing.assert_close(read_clip(path), scaled(np.rot90(GREY, quarter_turns, (1, 2))))


def test_exif_orientation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(ODD[0]).save(tmp_path / "0.png", exif=exif)
    torch.testing.assert_close(read_clip(tmp_path)[0], scaled(np.rot90(ODD[0], -1)))


@pytest.mark.parametrize(
    ("name", "samples", "bits", "options"),
    [
        ("a_22x18.yuv", planar(GREY), 8, {}),
        ("a.yuv", planar(GREY), 8, {"size": (22, 18)}),
        ("a_22x18_10bit.yuv", planar(DEEP >> 6), 10, {}),
        ("a_22x18_444.yuv", np.concatenate([GREY] * 3, 1), 8, {}),
        ("a_22x18.yuv", DEEP, 16, {"pixel_format": "gray16le"}),
    ],
)
def test_raw_video(tmp_path, name, samples, bits, options):
    samples.tofile(tmp_path / name)
    torch.testing.assert_close(read_clip(tmp_path / name, **options), scaled(samples[:, :18], bits))


def test_raw_video_needs_a_size(tmp_path):
    np.zeros(2 * 38016, np.uint8).tofile(tmp_path / "a.yuv")
    with pytest.raises(ValueError, match="--size"):
        read_clip(tmp_path / "a.yuv")
    with pytest.raises(ValueError, match="a frame may hold"):
        read_clip(tmp_path / "a.yuv", size=(100_000, 100_000))
    assert read_clip((tmp_path / "a.yuv").rename(tmp_path / "a_qcif.yuv")).shape == (2, 144, 176)


@pytest.mark.parametrize("name", ["a.mp4", "a.avi", "a.mkv", "a.y4m", "a.264", "a_22x18.yuv", "a.gif", "a.tif"])
def test_a_truncated_file_says_how_many_frames_were_read(tmp_path, name):
    path = tmp_path / name
    if path.suffix == ".yuv":
        planar(GREY).tofile(path)
    elif path.suffix in (".gif", ".tif"):
        save_pages(path, GREY)
    else:
        lossless(path, container_options={"movflags": "faststart"} if path.suffix == ".mp4" else None)
    path.write_bytes(path.read_bytes()[: int(0.79 * path.stat().st_size)])
    with pytest.warns(UserWarning, match="truncated") as caught:
        clip = read_clip(path)
    assert 0 < len(clip) < len(GREY)
    assert f"{len(clip)} frames were read" in str(caught[-1].message)
    torch.testing.assert_close(clip, scaled(GREY[: len(clip)]))


@pytest.mark.parametrize("suffix", [".mp4", ".264", ".y4m", ".gif", ".tif", ".npy", ".npz", ".mat", ".doc"])
@pytest.mark.parametrize("content", [b"", b"not a clip at all " * 20])
def test_junk_is_refused_by_name(tmp_path, suffix, content):
    (tmp_path / f"junk{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match=f"junk{suffix}"):
        read_clip(tmp_path / f"junk{suffix}")


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pgm"])
@pytest.mark.parametrize(("samples", "bits"), [(ODD, 8), (DEEP, 16)])
def test_image_folders_come_in_natural_order(tmp_path, suffix, samples, bits):
    folder = save_images(tmp_path / "frames", samples, suffix)
    (folder / f"._frame0{suffix}").write_bytes(b"left by macOS")
    torch.testing.assert_close(read_clip(folder), scaled(samples, bits))
    assert find_clips(folder) == find_clips(tmp_path) == [folder]


def test_sixteen_bit_colour_images_keep_their_depth(tmp_path):
    samples = COLOUR[:1].astype(np.uint16) * 251
    encode(tmp_path / "0.png", samples, "rgb48be", "png", container_options={"update": "1"})
    torch.testing.assert_close(read_clip(tmp_path, colour=True), scaled(samples, 16).movedim(-1, 1))


def test_a_folder_must_hold_one_series_of_one_size(tmp_path):
    folder = save_images(tmp_path / "frames", [GREY[0], ODD[0]], ".png")
    with pytest.raises(ValueError, match="frame 1 .* has shape"):
        read_clip(folder)
    Image.fromarray(GREY[0]).save(folder / "mask0.png")
    with pytest.raises(ValueError, match="frame1.png and mask0.png"):
        read_clip(folder)


@pytest.mark.filterwarnings("ignore:.*channels were read as frames")
def test_stacks_of_pages(tmp_path):
    torch.testing.assert_close(read_clip(save_pages(tmp_path / "a.gif", ODD)), scaled(ODD))
    lzw = save_pages(tmp_path / "lzw.tif", DEEP, compression="tiff_lzw")
    torch.testing.assert_close(read_clip(lzw), scaled(DEEP, 16))
    tifffile.imwrite(tmp_path / "imagej.tif", DEEP >> 4, imagej=True)
    torch.testing.assert_close(read_clip(tmp_path / "imagej.tif", bit_depth=12), scaled(DEEP >> 4, 12))
    with pytest.raises(ValueError, match="--bit-depth"):
        read_clip(tmp_path / "imagej.tif", bit_depth=10)
    assert [path.name for path in find_clips(tmp_path)] == ["a.gif", "imagej.tif", "lzw.tif"]
    tifffile.imwrite(tmp_path / "one-page.tif", DEEP, imagej=True, truncate=True)
    torch.testing.assert_close(read_clip(tmp_path / "one-page.tif"), scaled(DEEP, 16))
    tifffile.imwrite(tmp_path / "planes.tif", DEEP[:3], photometric="rgb", planarconfig="separate")
    torch.testing.assert_close(read_clip(tmp_path / "planes.tif"), scaled(DEEP[:3], 16))
    tifffile.imwrite(tmp_path / "hyper.tif", DEEP.reshape(6, 2, 18, 22), imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(ValueError, match="hyperstack"):
        read_clip(tmp_path / "hyper.tif")


def test_a_tiff_saved_with_time_last(tmp_path):
    clip = GREY[:6, :, :18]
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(clip, 0, -1))
    with pytest.raises(ValueError, match="--time-axis"):
        read_clip(tmp_path / "a.tif")
    torch.testing.assert_close(read_clip(tmp_path / "a.tif", time_axis="last"), scaled(clip))


def test_colour_is_kept_on_request_and_is_otherwise_luma(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", COLOUR)
    np.save(tmp_path / "last.npy", COLOUR)
    np.save(tmp_path / "second.npy", np.moveaxis(COLOUR, -1, 1))
    scipy.io.savemat(tmp_path / "a.mat", {"video": np.moveaxis(COLOUR, 0, -1)})
    encode(tmp_path / "a.mkv", COLOUR, "rgb24", "ffv1", stored="bgr0")
    save_images(tmp_path / "frames", COLOUR, ".png")
    luma = np.stack([Image.fromarray(frame).convert("L") for frame in COLOUR])
    paths = find_clips(tmp_path)
    assert len(paths) == 6
    for path in paths:
        torch.testing.assert_close(read_clip(path, colour=True), scaled(COLOUR).movedim(-1, 1))
        torch.testing.assert_close(read_clip(path), scaled(luma), atol=0.005, rtol=0)
        assert Clip(path).colour == (path.suffix in (".npy", ".mat"))


@pytest.mark.parametrize("values", [ODD * 1e-6, ODD.astype(">f4"), ODD.astype(np.int16) - 99, ODD * (1 + 2j)])
def test_arrays_keep_their_units(tmp_path, values):
    time_last = np.moveaxis(values, 0, -1)
    np.save(tmp_path / "a.npy", values)
    np.save(tmp_path / "fortran.npy", np.asfortranarray(values))
    np.savez_compressed(tmp_path / "a.npz", times=np.arange(12), clip=values)
    expected = torch.from_numpy(values.astype(np.complex64 if np.iscomplexobj(values) else np.float32))
    for name in ("a.npy", "fortran.npy", "a.npz"):
        torch.testing.assert_close(read_clip(tmp_path / name), expected, atol=0, rtol=0)
    for save in (scipy.io.savemat, save_matlab_hdf5):
        save(tmp_path / "a.mat", {"rate": np.ones((1, 1)), "clip": time_last})
        torch.testing.assert_close(read_clip(tmp_path / "a.mat"), expected, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("name", "shape"), [("a.npy", (16, 16, 5)), ("a.npy", (30, 40, 6)), ("a.mat", (5, 16, 16)), ("a.mat", (8, 8, 8))]
)
def test_a_doubtful_time_axis_is_asked_for(tmp_path, name, shape):
    values, path = np.random.default_rng(0).random(shape, np.float32), tmp_path / name
    np.save(path, values) if name == "a.npy" else scipy.io.savemat(path, {"x": values})
    with pytest.raises(ValueError, match="--time-axis"):
        read_clip(path)
    assert np.array_equal(read_clip(path, time_axis="first"), values)
    assert np.array_equal(read_clip(path, time_axis="last"), np.moveaxis(values, -1, 0))


def test_a_still_scene_betrays_time_last_where_the_shape_does_not(tmp_path):
    still = np.repeat(GREY[:1], 30, 0)
    np.save(tmp_path / "first.npy", still)
    np.save(tmp_path / "last.npy", np.moveaxis(still, 0, -1).copy())
    assert read_clip(tmp_path / "first.npy").shape == (30, 18, 22)
    with pytest.raises(ValueError, match="--time-axis"):
        read_clip(tmp_path / "last.npy")


def test_two_candidate_variables_are_asked_about(tmp_path):
    np.savez(tmp_path / "a.npz", left=GREY, right=ODD)
    with pytest.raises(ValueError, match=r"left \(12, 18, 22\), right .* --key"):
        read_clip(tmp_path / "a.npz")
    torch.testing.assert_close(read_clip(tmp_path / "a.npz", key="right"), scaled(ODD))


def test_pickles_nan_and_absurd_sizes_are_refused(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.full((2, 3, 3), None))
    with pytest.raises(ValueError, match="never unpickled"):
        read_clip(path)
    np.save(path, np.stack([np.ones((4, 4)), np.full((4, 4), np.nan)]))
    with pytest.raises(ValueError, match="frame 1 .* NaN"):
        read_clip(path)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**12, 8, 8)})
        file.write(bytes(1024))
    with pytest.raises(MemoryError, match="GiB"):
        read_clip(path)


def test_frames_shrink_and_crop(tmp_path):
    np.save(tmp_path / "a.npy", ODD)
    expected = torch.nn.functional.avg_pool2d(scaled(ODD[:3]), 2)[:, :5, :5]
    torch.testing.assert_close(read_clip(tmp_path / "a.npy", frames=3, shrink=2, crop=5), expected)
    with pytest.raises(ValueError, match="crop 18 is too large"):
        read_clip(tmp_path / "a.npy", crop=18)


def first_frame(clips):
    return next(iter(clips[0]))


def test_a_reader_left_early_lets_go_and_works_in_dataloader_workers(tmp_path):
    path = lossless(tmp_path / "a.mp4")
    clip = pickle.loads(pickle.dumps(Clip(path)))
    for _ in clip:
        break
    assert str(path) not in [file.path for file in psutil.Process().open_files()]
    still_open = iter(clip)
    next(still_open)
    frames = list(DataLoader([clip] * 4, collate_fn=first_frame, num_workers=2, timeout=60))
    torch.testing.assert_close(torch.stack(frames), scaled(GREY[[0] * 4]))
    torch.testing.assert_close(next(still_open), scaled(GREY[1]))


@pytest.mark.parametrize(("library", "name"), [("av", "a.mp4"), ("tifffile", "a.tif")])
def test_only_its_own_format_needs_a_library(tmp_path, monkeypatch, library, name):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).write_text("x")
    for use in (Clip, lambda path: write_clip(path, torch.zeros(2, 8, 8))):
        with pytest.raises(ValueError, match=f"pip install {library}"):
            use(tmp_path / name)


@pytest.mark.slow
def test_arrays_are_read_and_written_without_the_libraries_of_other_formats(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["av", "h5py", "imagecodecs", "ismrmrd", "nibabel", "pydicom", "tifffile"]))
import torch
from torch_sparse_kf.data import load_measurements, read_clip, write_clip
write_clip(sys.argv[1], torch.ones(3, 8, 8))
assert len(read_clip(sys.argv[1])) == load_measurements(sys.argv[1], sites=True).length == 3
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "x.npy"], check=True)
