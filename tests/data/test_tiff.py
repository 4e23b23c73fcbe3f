import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from torch.testing import assert_close

from torch_sparse_kf.data import Clip, read_clip
from torch_sparse_kf.data.clips.clip import find_clips

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DEEP = np.random.default_rng(0).integers(0, 2**16, (5, 2, 3, 10, 14), dtype=np.uint16)  # TZCYX
STACK, BYTES = DEEP[:, 0, 0], (DEEP[:, 0, 0] >> 8).astype(np.uint8)
RAMP = np.arange(256, dtype=np.uint16) * 257
WRITERS = {"imagej": {"imagej": True}, "ome": {"ome": True}, "shaped": {}}


def scaled(samples, bits=16):
    return torch.from_numpy(samples / ((2**bits - 1) / 2) - 1).float()


def save(path, values, axes, **options):
    tifffile.imwrite(path, values, metadata={"axes": axes}, **({"photometric": "minisblack"} | options))
    return path


@pytest.mark.parametrize("ome", [True, False])
def test_positions_are_told_apart(tmp_path, ome):
    path, positions = tmp_path / "a.tif", [STACK, DEEP[:, 1, 1], DEEP[:2, 1, 2, :8]]
    with tifffile.TiffWriter(path, ome=ome) as tiff:
        for position in positions:
            tiff.write(position, metadata={"axes": "TYX"})
    with pytest.raises(ValueError, match="3 series.*--series 0 to 2"):
        Clip(path)
    for series, position in enumerate(positions):
        assert_close(read_clip(path, series=series), scaled(position))
    with pytest.raises(ValueError, match="no --series 3"):
        Clip(path, series=3)


@pytest.mark.parametrize("writer", WRITERS)
def test_three_channels_are_one_frame(tmp_path, writer):
    path = save(tmp_path / "a.tif", DEEP[0, 0], "CYX", **WRITERS[writer])
    assert_close(Clip(path).read(), scaled(DEEP[:1, 0]))
    assert read_clip(path).shape == (1, 10, 14)
    assert_close(read_clip(path, time_axis="first"), scaled(DEEP[0, 0]))


@pytest.mark.parametrize("writer", WRITERS)
def test_depths_and_channels_are_series(tmp_path, writer):
    path = save(tmp_path / "a.tif", DEEP, "TZCYX", **WRITERS[writer])
    with pytest.raises(ValueError, match="2 depths.*--series"):
        Clip(path)
    assert_close(Clip(path, series=1).read(), scaled(DEEP[:, 1]))
    save(path, DEEP[:, :, :2], "TZCYX", **WRITERS[writer])
    assert_close(read_clip(path, series=2), scaled(DEEP[:, 1, 0]))
    save(path, DEEP[0, 0, :2], "CYX", **WRITERS[writer])
    with pytest.raises(ValueError, match="2 channels.*--series"):
        Clip(path)
    assert_close(read_clip(path, series=1), scaled(DEEP[:1, 0, 1]))


@pytest.mark.parametrize("axes", ["ZTCYX", "CZTYX", "TZYXC", "YXCZT", "TZCXY"])
def test_axes_in_any_order(tmp_path, axes):
    path = save(tmp_path / "a.tif", DEEP.transpose(["TZCYX".index(axis) for axis in axes]), axes)
    assert_close(Clip(path, series=1).read(), scaled(DEEP[:, 1]))


def test_a_hyperstack_on_one_page_or_cut_short(tmp_path):
    path = save(tmp_path / "a.tif", DEEP, "TZCYX", imagej=True, truncate=True, byteorder=">")
    assert_close(Clip(path, series=1).read(), scaled(DEEP[:, 1]))
    save(path, DEEP, "TZCYX", imagej=True).write_bytes(path.read_bytes()[: DEEP.nbytes // 2])
    with pytest.raises(ValueError, match="truncated"):
        Clip(path)


def test_many_channels_labelled_by_default_are_frames_and_say_so(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True)
    with pytest.warns(UserWarning, match="5 channels were read as frames"):
        assert_close(read_clip(tmp_path / "a.tif"), scaled(STACK))


def test_pages_written_one_by_one_are_frames(tmp_path):
    for frame in STACK:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, ::2, ::2], append=True, subfiletype=1)
    assert_close(read_clip(tmp_path / "a.tif"), scaled(STACK))


def test_samples_that_are_no_colours_are_series(tmp_path):
    values = np.moveaxis(DEEP[:, :, 0], 1, -1)
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="minisblack", planarconfig="contig", metadata=None)
    with pytest.raises(ValueError, match="--series"):
        Clip(tmp_path / "a.tif")
    assert_close(read_clip(tmp_path / "a.tif", series=1), scaled(DEEP[:, 1, 0]))


@pytest.mark.parametrize("imagej", [True, False])
@pytest.mark.parametrize("table", [[0 * RAMP, RAMP, 0 * RAMP], [RAMP, RAMP[::-1], np.minimum(RAMP, RAMP[::-1])]])
def test_a_display_table_is_not_applied(tmp_path, imagej, table):
    path = save(tmp_path / "a.tif", BYTES, "TYX", imagej=imagej, photometric="palette", colormap=np.stack(table))
    assert_close(read_clip(path, colour=True), scaled(BYTES, 8))


@pytest.mark.parametrize("colours", [3, 256])
def test_a_palette_of_colours_is_applied(tmp_path, colours):
    picture = Image.fromarray(np.moveaxis(BYTES[:3], 0, -1)).quantize(colours)
    picture.save(tmp_path / "a.tif")
    expected = scaled(np.asarray(picture.convert("RGB")), 8).movedim(-1, 0)
    assert_close(read_clip(tmp_path / "a.tif", colour=True)[0], expected)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (BYTES > 127, {}, -scaled(BYTES > 127, 1)),
        (BYTES, {}, -scaled(BYTES, 8)),
        (STACK, {}, -scaled(STACK)),
        (STACK >> 4, {"bit_depth": 12}, -scaled(STACK >> 4, 12)),
        (BYTES.astype(np.int16), {}, -1.0 - torch.tensor(BYTES).float()),
        (BYTES.astype(np.float32) / 256, {}, 1 - torch.tensor(BYTES) / 256),
    ],
    ids=["1", "8", "16", "12 of 16", "signed", "float"],
)
def test_min_is_white_at_any_depth(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="miniswhite")
    assert_close(read_clip(tmp_path / "a.tif", **options), expected)


def test_packed_samples_have_their_own_depth(tmp_path):
    path = save(tmp_path / "a.tif", (BYTES[0, :, ::2] & 0xF0) | (BYTES[0, :, 1::2] >> 4), "YX")
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages[0].tags["BitsPerSample"].overwrite(4)
        tiff.pages[0].tags["ImageWidth"].overwrite(14)
        tiff.pages[0].tags["ImageDescription"].overwrite("")
    assert_close(read_clip(path), scaled(BYTES[:1] >> 4, 4))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_counts_in_folders_stacks_and_single_pictures(tmp_path, orientation):
    picture = Image.fromarray(BYTES[0])
    picture.getexif()[274] = orientation
    expected = scaled(np.asarray(ImageOps.exif_transpose(picture)), 8)
    (tmp_path / "frames").mkdir()
    tag = [(274, "H", 1, orientation, False)]
    tifffile.imwrite(tmp_path / "frames" / "0.tif", BYTES[0], extratags=tag)
    save(tmp_path / "stack.tif", BYTES, "TYX", extratags=tag)
    picture.save(tmp_path / "one.png", exif=picture.getexif())
    for name in ("frames", "stack.tif", "one.png"):
        assert_close(read_clip(tmp_path / name)[0], expected)


@pytest.mark.parametrize("compression", ["lzw", "zlib", "zstd"])
def test_the_float_predictor(tmp_path, compression):
    values = STACK.astype(np.float32) / 7
    path = save(tmp_path / "a.tif", values, "TYX", compression=compression, predictor=3)
    assert np.array_equal(read_clip(path), values)


def test_lzw_pages_are_not_sought_from_the_start_each_time(tmp_path, monkeypatch):
    path = save(tmp_path / "a.tif", STACK, "TYX", compression="lzw")
    monkeypatch.setattr(Image, "open", None)
    assert_close(read_clip(path), scaled(STACK))


@pytest.mark.parametrize(("mode", "options"), [("CMYK", {}), ("YCbCr", {}), ("YCbCr", {"compression": "jpeg"})])
def test_other_colour_spaces(tmp_path, mode, options):
    pictures = [Image.new("RGB", (16, 16), colour).convert(mode) for colour in ((200, 30, 90), (10, 250, 40))]
    pictures[0].save(tmp_path / "a.tif", save_all=True, append_images=pictures[1:], **options)
    expected = scaled(np.array([[200, 30, 90], [10, 250, 40]]), 8)
    assert_close(read_clip(tmp_path / "a.tif", colour=True)[..., 5, 5], expected, atol=0.03, rtol=0)


def test_folders_of_channels(tmp_path):
    for name in ("together", "apart"):
        (tmp_path / name).mkdir()
    for t, frame in enumerate(DEEP[:, 0]):
        save(tmp_path / "together" / f"t{t}.tif", frame, "CYX", imagej=True)
        for channel in range(2):
            tifffile.imwrite(tmp_path / "apart" / f"cell_t{t}_ch{channel}.tif", frame[channel])
    assert find_clips(tmp_path / "together") == [tmp_path / "together"]
    assert_close(Clip(tmp_path / "together").read(), scaled(DEEP[:, 0]))
    with pytest.raises(ValueError, match="--series"):
        Clip(tmp_path / "apart")
    assert_close(read_clip(tmp_path / "apart", series=1), scaled(DEEP[:, 0, 1]))
