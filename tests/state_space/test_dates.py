"""`StateSpace` with dates as users bring them."""

import datetime
import io
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch.testing import assert_close

from torch_sparse_kf import StateSpace

STEPS = np.arange(60)
VALUES = 0.1 * STEPS + np.sin(STEPS * np.pi / 2) + np.random.default_rng(0).normal(0, 0.2, 60)
MODEL = StateSpace.structural(2, 4)
ABSENT = [1, 20, 21, 57]
CALENDARS = {
    **{freq: pd.date_range("2020-01-01", periods=60, freq=freq) for freq in ("D", "MS", "ME", "B", "QS", "W", "BME")},
    "mid-month": pd.date_range("2020-01-15", periods=60, freq=pd.DateOffset(months=1)),
    "minutes": pd.date_range("2020-01-01", periods=60, freq="15min"),
    "days over summer time": pd.date_range("2020-03-01", periods=60, freq="D", tz="Europe/Paris"),
    "hours over winter time": pd.date_range("2020-10-24", periods=60, freq="h", tz="Europe/Paris"),
    "periods": pd.period_range("2020-01", periods=60, freq="M"),
    "double periods": pd.period_range("2020-01", periods=60, freq="2M"),
}


def with_gaps():
    return np.where(np.isin(STEPS, ABSENT), np.nan, VALUES)


@pytest.mark.parametrize("dates", CALENDARS.values(), ids=CALENDARS)
def test_forecasts_and_their_dates_equal_statsmodels_in_any_order_and_with_absent_rows(dates):
    whole = pd.Series(with_gaps(), dates)
    peer = UnobservedComponents(whole, "local linear trend", seasonal=4, use_exact_diffuse=True)
    expected = peer.smooth([1.0, 1.0, 0.01, 0.01]).get_forecast(7)
    twice = pd.concat([whole.dropna(), whole[30:33]]).sample(frac=1, random_state=0)
    for y in (whole, whole[::-1], whole.dropna(), twice, whole.dropna().rename_axis("day").reset_index()):
        found = MODEL.forecast(y, 7).to_frame()
        assert found.index.equals(expected.predicted_mean.index)
        assert np.allclose(found["y0"], expected.predicted_mean)
        assert np.allclose(found["y_std0"], expected.se_mean)
    found = MODEL.smooth(twice).to_frame()
    assert found.index.equals(twice.index)
    assert np.allclose(found, MODEL.smooth(whole).to_frame().loc[twice.index])


def test_a_fit_and_an_online_filter_follow_the_dates():
    y = pd.Series(with_gaps(), CALENDARS["MS"]).dropna()[::-1]
    assert MODEL.fit(y).log_likelihood == pytest.approx(MODEL.fit(with_gaps()).log_likelihood)
    assert_close(MODEL.online(y)[1], MODEL.online(with_gaps())[1])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d %b %Y", "%Y-%m-%dT%H:%M%z"])
@pytest.mark.parametrize("index_col", [None, 0])
def test_a_table_is_read_as_read_csv_leaves_it(form, index_col):
    whole = pd.Series(with_gaps(), CALENDARS["days over summer time"])
    text = whole.dropna()[::-1].to_csv(date_format=form) + ",\n"
    found = MODEL.forecast(pd.read_csv(io.StringIO(text), index_col=index_col), 3)
    assert_close(found.y, MODEL.forecast(with_gaps(), 3).y)
    assert abs(found.index[0].replace(tzinfo=None) - pd.Timestamp("2020-04-30")) <= pd.Timedelta(hours=2)


def test_a_loggers_clock_may_jitter_and_may_count_from_its_start():
    seconds = 60 * STEPS + np.random.default_rng(1).integers(-2, 3, 60)
    for start in (pd.Timestamp("2024-05-01"), pd.Timedelta(0)):
        found = MODEL.forecast(pd.Series(with_gaps(), start + pd.to_timedelta(seconds, "s")).dropna(), 2)
        assert_close(found.y, MODEL.forecast(with_gaps(), 2).y)
        assert abs((found.index[0] - start).total_seconds() - 3600) < 5


def test_other_labels_are_only_labels():
    for labels in ([f"run {i}" for i in STEPS], STEPS[::-1], pd.MultiIndex.from_arrays([STEPS // 6, STEPS % 6])):
        found = MODEL.smooth(y := pd.Series(VALUES, labels))
        assert_close(found.x, MODEL.smooth(VALUES).x)
        assert found.index.equals(y.index)


def test_a_dated_control_follows_its_dates():
    model, u = StateSpace(0.9, 1.0, 1.0, 1.0), pd.Series(np.cos(STEPS), CALENDARS["D"])
    y = pd.Series(with_gaps(), CALENDARS["D"])[5:55]
    expected = model.forecast(y.to_numpy(), 5, control=u.to_numpy()[5:])
    assert_close(model.forecast(y.dropna()[::-1], 5, control=u[::-1]).y, expected.y)
    with pytest.raises(ValueError, match="out of order"):
        model.smooth(y[::-1], control=np.ones(50))
    with pytest.raises(ValueError, match="control must cover"):
        model.smooth(y, control=u[6:56])


PARIS = zoneinfo.ZoneInfo("Europe/Paris")


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (pd.period_range("2024-01", periods=3, freq="M"), [0, 31, 60]),
        (list(pd.period_range("2024-01", periods=3, freq="M")), [0, 31, 60]),
        (np.array(["2024-01", "2024-02", "2024-03"], "datetime64[M]"), [0, 31, 60]),
        (["2024-01-01", "2024-01-02 12:00", "2024-03-01"], [0, 1.5, 60]),
        (pd.Series(["2024-03-31T00:00+01:00", "2024-04-01T01:00+02:00"]), [0, 1]),
        ([datetime.datetime(2024, 3, 31, tzinfo=PARIS), datetime.datetime(2024, 4, 1, 1, tzinfo=PARIS)], [0, 1]),
        ([datetime.date(2024, 1, 1), datetime.date(2024, 1, 4)], [0, 3]),
        (pd.date_range("2024-01-01", periods=2, freq="864ns"), [0, 1e-11]),
        (pd.to_timedelta([0, 6], "h"), [0, 0.25]),
        (pd.Series([0.5, 2.0]), [0.5, 2]),
    ],
)
def test_times_count_in_days(times, days):
    assert StateSpace(0.0, 1.0, 1.0, 1.0, times=times).times.tolist() == pytest.approx(days, rel=1e-9, abs=0)


def test_a_dated_series_finds_its_place_among_the_times():
    times = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-02", "2024-01-07", "2024-01-09", "2024-02-01"])
    model, y = StateSpace(-0.1, 1.0, 1.0, 1.0, times=times), pd.Series([1, 2, 3, np.nan, 5], times[:5])
    found = model.forecast(y.dropna()[::-1], 1)
    assert_close(found.y, model.forecast(y.to_numpy(), 1).y)
    assert found.index.equals(times[5:])
    with pytest.raises(ValueError, match="2024-01-03 00:00:00, which is not among"):
        model.smooth(y.shift(freq="D")[1:])


@pytest.mark.parametrize("options", [{}, {"process_var": "scale"}, {"noise_var": "fixed"}])
def test_a_fit_does_not_depend_on_the_unit_of_time(options):
    random = np.random.default_rng(0)
    y = random.normal(0, 0.3, 200).cumsum().cumsum() + random.normal(0, 0.5, 200)
    seconds = np.arange(200.0)
    forms = (seconds, 1), (pd.date_range("2024-05-01", periods=200, freq="s"), 1 / 86400), (1e9 * seconds, 1e9)
    found = []
    for times, unit in (*forms, (1e-9 * seconds, 1e-9)):
        model = StateSpace([[0, 1.0], [0, 0]], [[1.0, 0]], [0, 1.0], 0.25, times=times).fit(y, **options).model
        found.append((model.noise_var.sqrt().item(), (model.process_var[1, 1] * unit**3).sqrt().item()))
    assert found[0] == pytest.approx((0.5, 0.3), abs=0.08)
    assert np.allclose(found, found[0], rtol=1e-3)


def test_nor_does_a_fitted_rate():
    y = StateSpace(-0.1, 1.0, 1.0, 0.5, times=np.arange(400.0)).sample(400)[1]
    rates = [
        unit * StateSpace(0.0, 1.0, 1.0, 1.0, times=unit * np.arange(400.0)).fit(y, F=True).model.F.item()
        for unit in (1, 1e-6, 1e6)
    ]
    assert rates == pytest.approx([rates[0]] * 3, rel=1e-3)
    assert rates[0] == pytest.approx(-0.1, abs=0.05)


def test_a_long_season_is_refused_at_once_where_it_would_not_fit(monkeypatch):
    monkeypatch.setattr("torch_sparse_kf._checks.memory_limit", lambda: (4 * 2**30, "here"))
    model, y = StateSpace.structural(2, 365), torch.zeros(3 * 365)
    for act in (model.fit, model.smooth, model.log_likelihood, lambda y: model.forecast(y, 7)):
        with pytest.raises(MemoryError, match="harmonics"):
            act(y)
    with pytest.raises(MemoryError, match="harmonics"):
        StateSpace.structural(2, 525600)


DAYS = CALENDARS["D"]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.Series(VALUES + 1j), "complex"),
        (pd.DataFrame({"day": DAYS, "z": VALUES + 1j}), "complex"),
        (pd.Series(DAYS), "dates"),
        (DAYS.to_numpy(), "dates"),
        (pd.DataFrame({"from": DAYS, "to": DAYS}), "dates"),
        (pd.Series([1.0, 2.0, 3.0], DAYS[[0, 1, 1]]), "different readings for 2020-01-02"),
        (pd.Series(VALUES, DAYS.where(STEPS != 3)), "row 3 of y has values, but no date"),
        (pd.Series(VALUES, DAYS[0] + pd.to_timedelta(STEPS**1.5, "h")), "not at regular steps"),
        (pd.Series([1.0, 2.0], ["01/02/2024", "01/03/2024"]), "day or the month first"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(y, message):
    with pytest.raises(ValueError, match=message):
        MODEL.smooth(y)
