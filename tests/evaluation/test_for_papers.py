"""Paired differences, several trainings as one row, tables for a paper, and tuning that is validated."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

from torch_sparse_kf import BPDN, Tracker, ZeroFilling, load_tunings, tune
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Sensing, generated_scene
from torch_sparse_kf.evaluation import Candidate, compare, write_report
from unrolled import save_tracker

CLIPS = [generated_scene(2, (16, 16), seed) for seed in range(4)]


def decibels(comparison, name):
    return np.array([10 * np.log10(run.mean("nmse")) for run in comparison.runs if run.filter == name])


def test_a_difference_has_the_interval_of_a_paired_t_test():
    comparison = compare(["zero-filling", "bpdn"], CLIPS, Sensing(rate=0.5), baseline="zero-filling")
    peer = scipy.stats.ttest_rel(
        decibels(comparison, "bpdn"), decibels(comparison, "zero-filling")
    ).confidence_interval()
    baseline, row = comparison.rows
    assert (row.difference - row.difference_margin, row.difference + row.difference_margin) == pytest.approx(peer)
    assert baseline.difference == 0
    with pytest.raises(ValueError, match="baseline must be one of"):
        compare("bpdn", CLIPS, baseline="bpnd")


def test_trainings_share_a_row_whose_interval_shows_their_spread():
    replicas = [Candidate("bpdn", gains={"lam": gain}) for gain in (1.0, 3.0, 9.0)]
    comparison = compare({"mine": replicas}, CLIPS[0], Sensing(rate=0.5))
    (row,), errors = comparison.rows, [run.mean("nmse") for run in comparison.runs]
    interval = scipy.stats.ttest_1samp(errors, 0).confidence_interval()
    assert (row.nmse - row.margins["nmse"], row.nmse + row.margins["nmse"]) == pytest.approx(interval)
    assert [run.replica for run in comparison.runs] == [0, 1, 2]


@pytest.mark.slow
def test_the_command_writes_tables_and_the_error_against_the_rate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("clip.npy", CLIPS[0].numpy())
    for seed in (1, 2):
        save_tracker(Tracker(BPDN(0.01 * seed, basis="wavelet")), f"{seed}.safetensors")
    flags = "--filters zero-filling --baseline zero-filling --rates 0.3,0.6 --seeds 0,1 -o ."
    assert main(["compare", "clip.npy", "--replicas", "a_&_b=1.safetensors,2.safetensors", *flags.split()]) == 0
    table = json.loads(Path("results.json").read_text())["table"]
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert [float(row["difference"]) for row in rows] == [row["difference"] for row in table]
    assert [row["filter"] for row in rows] == ["zero-filling", "a_&_b"] * 2
    lines = [line for line in Path("table.tex").read_text().splitlines() if line.endswith(r"\\")]
    assert {line.replace(r"\&", "").count("&") for line in lines} == {8}
    assert lines[2].startswith(r"a\_\&\_b & 0.3")
    assert r"NMSE \%" in lines[0]
    assert Path("rate.png").is_file()


def test_every_form_of_the_table_gives_a_fixed_count_of_iterations(tmp_path):
    class Counted(ZeroFilling):
        def budget(self, shape):
            return shape[0] // 8, 10

    comparison = compare([Counted(), "zero-filling"], [CLIPS[0], CLIPS[0][:, :8]])
    assert [run.iterations for run in comparison.runs] == ["2 x 10", None, "1 x 10", None]
    write_report(comparison, tmp_path)
    for name in ("table.txt", "table.csv", "table.tex", "report.html"):
        assert "2 x 10, 1 x 10" in (tmp_path / name).read_text("utf-8")
    table = json.loads((tmp_path / "results.json").read_text())["table"]
    assert [row["iterations"] for row in table] == ["2 x 10, 1 x 10", None]
    assert "iterations" not in str(compare("zero-filling", CLIPS[0]))


def denoising(noise):
    x = torch.zeros(1, 2, 200).index_fill(2, torch.arange(0, 200, 20), 1.0)
    return x, x + noise * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)), torch.eye(200)


@pytest.mark.slow
def test_the_defaults_are_kept_unless_they_are_beaten_on_the_validation_data():
    with pytest.warns(UserWarning, match="the best gain on lam lies at the edge"):
        assert tune(BPDN(0.15), denoising(0.0), trials=10).gains["lam"] < 0.05
    kept = tune(BPDN(0.15), denoising(0.0), trials=8, val=denoising(0.1))
    assert kept.gains == {"lam": 1.0}
    assert kept.error == kept.default_error
    taken = tune(BPDN(0.15), denoising(0.02), trials=8, val=denoising(0.01))
    assert taken.validation[0] < taken.validation[1] / 2


def test_the_command_validates_on_whole_pictures(tmp_path, capsys):
    for index in (0, 1):
        np.save(tmp_path / f"{index}.npy", CLIPS[index].numpy())
    paths = [str(tmp_path / "0.npy"), "--val", str(tmp_path / "1.npy"), "-o", str(tmp_path / "t.json")]
    assert main(["tune", *paths, "--filters", "bpdn", "--crop", "8", "--trials", "3"]) == 0
    tuned, default = load_tunings(tmp_path / "t.json")["bpdn"].validation
    assert tuned <= default == pytest.approx(compare("bpdn", CLIPS[1]).rows[0].nmse, rel=1e-4)
    assert "on the validation data" in capsys.readouterr().out
