"""Sensor tables as loggers, pandas and spreadsheets write them."""

import numpy as np
import pandas as pd
import pytest

from torch_sparse_kf.data import load_measurements

VALUES = np.random.default_rng(0).normal(size=(40, 3)).round(3)
SPELLINGS = [
    *(("h", form) for form in (None, "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%s")),
    *(("D", form) for form in (None, "%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d %B %Y", "%b %d, %Y", "%d-%b-%y")),
    *(("MS", form) for form in ("%Y-%m", "%d/%m/%Y", "%b %Y")),
    *((step, None) for step in ("B", "W", "ME", "QS", "100ms")),
]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(step="h", names=("north", "south", "east")):
    return pd.DataFrame(VALUES, pd.date_range("2024-02-28", periods=40, freq=step, name="date"), names)


def read(frame, options=None, **writing):
    frame.to_csv("y.csv", **writing)
    return np.concatenate([y for y, _ in load_measurements("y.csv", sites=True, **options or {})])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("step", "form"), SPELLINGS)
def test_rows_follow_their_dates(step, form):
    whole = table(step)
    whole.index = whole.index.astype("datetime64[s]").astype(int) if form == "%s" else whole.index
    np.testing.assert_array_equal(read(whole, date_format=form), VALUES)
    absent, expected = [5, 20, 21, 22], VALUES.copy()
    expected[absent] = np.nan
    with pytest.warns(UserWarning, match="oldest first|4 absent times"):
        np.testing.assert_array_equal(read(whole.drop(whole.index[absent])[::-1], date_format=form), expected)


def test_absent_rows_can_be_left_out():
    np.testing.assert_array_equal(read(table().iloc[[0, 1, 2, 5]], {"empty_rows": "skip"}), VALUES[[0, 1, 2, 5]])


def test_a_date_and_a_time_in_two_columns():
    frame = table()
    frame.index = pd.MultiIndex.from_arrays([frame.index.date, frame.index.time], names=["day", "clock"])
    with pytest.warns(UserWarning, match="oldest first"):
        np.testing.assert_array_equal(read(frame.sample(frac=1, random_state=0)), VALUES)


def test_times_of_day_alone_pass_midnight():
    np.testing.assert_array_equal(read(table()[10:30], date_format="%H:%M"), VALUES[10:30])


def test_clocks_that_go_back():
    frame = table().set_axis(pd.date_range("2024-10-27", periods=40, freq="30min", tz="Europe/Berlin"))
    np.testing.assert_array_equal(read(frame), VALUES)
    with pytest.warns(UserWarning, match="not evenly spaced"):
        np.testing.assert_array_equal(read(frame.tz_localize(None)), VALUES)


@pytest.mark.parametrize("label", ["date", "", "Messzeit"])
@pytest.mark.parametrize(
    "names", [("773869", "767541", "001001"), ("s10", "s2", "s1"), ("T", "T_out", "t (°C)"), ("1", "2", "3")]
)
def test_sensors_have_any_names(names, label):
    np.testing.assert_array_equal(read(table(names=names), index_label=label), VALUES)


def test_a_spreadsheets_serial_dates_are_no_readings():
    np.testing.assert_array_equal(read(table().set_axis(45360 + np.arange(40) / 24), index_label="Date"), VALUES)


def test_temperatures_are_no_times():
    np.testing.assert_array_equal(read(table(names=("T_in", "T (°C)", "day_rate")), index=False), VALUES)


def test_rows_that_meet_a_matrix_keep_their_order_aloud():
    table()[::-1].to_csv("y.csv")
    np.save("A.npy", np.eye(3))
    with pytest.warns(UserWarning, match="oldest rows are not first"):
        np.testing.assert_array_equal(load_measurements("y.csv", matrix="A.npy").first()[0], VALUES[-1:])
