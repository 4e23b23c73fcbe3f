import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_sparse_kf.data import load_measurements
from torch_sparse_kf.data.arrays.csv_tables import read_csv

Y = [[1234.5, -0.25, 3.0], [0.001, 2.0, -7.5]]
CLEAN = "1234.5,-0.25,3\n1e-3,2,-7.5\n"
GERMAN = "1234,5;-0,25;3\n1e-3;2;-7,5\n"


def read(folder, text, *, encoding="utf-8", rows=3, **options):
    (folder / "y.csv").write_bytes(text.encode(encoding))
    np.save(folder / "A.npy", np.ones((rows, 4)))
    return np.concatenate([y for y, _ in load_measurements(folder / "y.csv", matrix=folder / "A.npy", **options)])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, "Größe in µV\na,b,c\n" + CLEAN, encoding=encoding).tolist() == Y


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("text", "expected"), [("é;è\n1;2\n", [[1, 2]]), ("1\u2019234.5;\u20132\n", [[1234.5, -2]])])
def test_a_table_too_short_to_show_its_language(tmp_path, text, expected, encoding):
    assert read(tmp_path, text, encoding=encoding, rows=2).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        "sep=;\n" + GERMAN,
        "Run 7, second try\n\nm1;m2;m3\n" + GERMAN,
        "Run 7,,\n,,\n" + CLEAN,
        "# saved by numpy\n" + CLEAN.replace(",", "   "),
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        CLEAN.replace(",", ", ").replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", ",\r"),
        CLEAN.replace("-", "\u2212"),
        "0,1,2\n" + CLEAN,
        ",0,1,2\n0,1234.5,-0.25,3\n1,1e-3,2,-7.5\n",
        "Time (s),a,b,c,note\ns,V,V,V,\n0,1234.5,-0.25,3,ok\n0.04,1e-3,2,-7.5,\n",
        '"1,234.5","-0.25","3"\n"0.001","2","-7.5"\n',
        '"1234,5","-0,25",3\n"0,001",2,"-7,5"\n',
        "1.234,5;-0,25;3\n0,001;2;-7,5\n",
        "sat 1234.5 -0.25 3\nsun 1e-3 2 -7.5\n",
        "1234.5,1e-3\n-0.25,2\n3,-7.5\n",
    ],
)
def test_each_form_gives_what_the_clean_file_gives(tmp_path, text):
    assert read(tmp_path, text).tolist() == Y


def test_endless_names_and_line_ends(tmp_path):
    assert read(tmp_path, f"m{'1' * 5000},m2,m3\n" + CLEAN + "\r" * 100_000).tolist() == Y


def test_missing_and_complex_cells(tmp_path):
    expected = [[np.nan, np.nan, np.nan], [np.nan, 1 - 2j, 3j]]
    np.testing.assert_array_equal(read(tmp_path, "#N/A,NaN,NA\n,1 - 2i,(0+3j)\n"), expected)


@pytest.mark.parametrize(
    ("text", "flag", "options", "expected"),
    [
        ("1.234;2.500;3\n", "--decimal", {"decimal": "point"}, [[1.234, 2.5, 3]]),
        ("1.234;2.500;3\n", "--decimal", {"decimal": "comma"}, [[1234, 2500, 3]]),
        ("1,5\n2,25\n3,0\n", "--decimal", {"decimal": "comma"}, [[1.5, 2.25, 3]]),
        ("1,5\n2,25\n3,0\n", "--decimal", {"decimal": "point"}, [[1, 2, 3], [5, 25, 0]]),
        ("1,2,3\n7,5,9\n", "--header", {"header": True}, [[7, 5, 9]]),
        ("1,2,3\n7,5,9\n", "--header", {"header": False}, [[1, 2, 3], [7, 5, 9]]),
        (",,\n7,5,9\n", "--empty-rows", {"empty_rows": "skip"}, [[7, 5, 9]]),
        (",,\n7,5,9\n", "--empty-rows", {"empty_rows": "missing"}, [[np.nan] * 3, [7, 5, 9]]),
    ],
)
def test_doubt_names_the_flag_that_settles_it(tmp_path, text, flag, options, expected):
    with pytest.raises(ValueError, match=f"line 1.*{flag}"):
        read(tmp_path, text)
    np.testing.assert_array_equal(read(tmp_path, text, **options), expected)


def test_empty_rows_at_the_end_are_skipped_aloud(tmp_path):
    with pytest.warns(UserWarning, match="line 3"):
        assert read(tmp_path, CLEAN + ",,\n").tolist() == Y


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#DIV/0!,2,3\n" + CLEAN, "line 1: '#div/0!'"),
        ("(1.5),2,3\n" + CLEAN, r"line 1: '\(1.5\)'"),
        ("about 1,2,3\n" + CLEAN, "line 1: 'about 1'"),
        (CLEAN + "1,2\n", "line 3: 2 cells"),
        (CLEAN + "1,inf,2\n1,2,3\n", "infinity"),
        ("1,5;2.5;3\n", "line 1"),
        ("m1,m10,m2\n" + CLEAN, "m10 comes before m2"),
        ("a,b,c\n", "no numbers"),
        (CLEAN + "1,2_0,3\n", "line 3: '2_0'"),
    ],
)
def test_damage_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.filterwarnings("ignore:.*were skipped")
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.text('0123.,;-e" \t\n\n#a', min_size=1, max_size=24))
def test_any_text_is_read_or_refused_by_name(tmp_path_factory, text):
    try:
        outcome = read(tmp_path_factory.getbasetemp(), text, rows=2).shape[1] == 2
    except ValueError as error:
        outcome = "y.csv" in str(error)
    assert outcome


TABLE = [[1.5, 2.0, 0.5], [1.0, 2.75, 0.25], [2.0, 1.5, 1.0], [0.5, 0.75, 4.25]]
LINES = [",".join(map(str, row)) for row in TABLE]
PLAIN, NUMBERED = "".join(f"{line}\n" for line in LINES), "".join(f"{t},{line}\n" for t, line in enumerate(LINES))
WITH_SUMS = "".join(f"{line},{sum(row)}\n" for line, row in zip(LINES, TABLE, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"frame,m1,m2,m3\n{NUMBERED}{word},5,7,6\n"
            for word in ("Total", "SUM:", "Grand Total", "Summe", "Mean (V)")
        ),
        f",a,b,c\n{NUMBERED}count,4,4,4\nmean,1,2,1\nstd,1,1,1\n25%,1,1,1\nmax,2,3,4\n",
        f"t,a,b,c\nAverage,1,2,1\n{NUMBERED}",
        f"t,a,b,c\n0,{LINES[0]}\n1,{LINES[1]}\nSubtotal,2.5,4.75,0.75\n2,{LINES[2]}\n3,{LINES[3]}\n",
        f"{PLAIN}\nTotal,18\n",
        f"m1,m2,m3,Total\n{WITH_SUMS}",
        f"0,1,2,row_sum\n{WITH_SUMS}",
        "Mean,a,b,c\n" + "".join(f"9,{line}\n" for line in LINES),
        "a,b,c,,Sum\n" + "".join(f"{line},,9\n" for line in LINES),
        "t,a,b,c,Total\n" + NUMBERED.replace("\n", ",9\n") + "Total,5,7,6,18\n",
    ],
)
def test_summaries_are_skipped_aloud(tmp_path, text):
    with pytest.warns(UserWarning, match="summary .* skipped"):
        assert read(tmp_path, text).tolist() == TABLE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "5,7,6\n", "line 5: this row is the sum"),
        (PLAIN + "1.25,1.75,1.5\n", "line 5: this row is the mean"),
        (PLAIN + "5,7,6\n1.25,1.75,1.5\n", "line 5: this row is the sum"),
        (f"t,a,b,c\n{NUMBERED},5,7,6\n", "line 6: this row is the sum"),
        (f"t,a,b,c\n{NUMBERED}Yhteensä,5,7,6\n", "line 6: 'yhteensä' is no frame"),
        (f"m1,m2,m3,合計\n{WITH_SUMS}", "column 4 .* is the sum"),
        (WITH_SUMS, "column 4 .* is the sum"),
    ],
)
def test_summaries_under_no_known_heading_are_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"t,a,b,c\n{NUMBERED}4,5,7,6\n", [*TABLE, [5, 7, 6]]),
        (f"Mean(roi1),Mean(roi2),Mean(roi3)\n{PLAIN}", TABLE),
        ("a,b,c,gain\n" + PLAIN.replace("\n", ",max\n"), TABLE),
        (f"{LINES[0]}\n" * 4, TABLE[:1] * 4),
    ],
    ids=["a numbered frame", "measured means", "a note", "a still scene"],
)
def test_data_that_only_looks_like_a_summary(tmp_path, text, expected):
    assert read(tmp_path, text).tolist() == expected


@pytest.mark.filterwarnings("ignore:.*summary columns")
@pytest.mark.parametrize("last", ["time", "total"])
def test_a_date_and_a_time_under_one_name_do_not_shift_the_other_names(last, tmp_path):
    lines = f"stamp left right {last}", "2024-03-11 10:00 1.5 2.5 4", "2024-03-11 10:01 1.25 3.5 4.75"
    (tmp_path / "log.txt").write_text("\n".join(lines))
    assert read_csv(tmp_path / "log.txt").tolist() == [[1.5, 2.5], [1.25, 3.5]]


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("1,0\n0,1\n1,1\n", [[1, 0], [0, 1], [1, 1]]),
        ("0,1\n2,1\n1,3\n", [[0, 1], [2, 1], [1, 3]]),
        ("a,b\n1,0\n0,1\n1,-1\n", [[1, 0], [0, 1], [1, -1]]),
        ("1,0,0\n0,1,0\n1,1,1\n", [[1, 0, 0], [0, 1, 0], [1, 1, 1]]),
        ("1.500,0.5\n0,1\n1,1\n", [[1.5, 0.5], [0, 1], [1, 1]]),
        ("0,5\n1,25\n2,0\n", [[0.5], [1.25], [2]]),
        ("0,5;\n1,5;\n2,0;\n", [[0.5], [1.5], [2]]),
        ("0,5\n1,5\n2,0\n", None),
    ],
)
def test_a_matrix_with_commas_beside_a_log_with_decimal_commas(tmp_path, text, matrix):
    A, random = np.array(matrix or [[0.5], [1.5], [2]]), np.random.default_rng(0)
    y = random.normal(size=(20, A.shape[1])) @ A.T + random.normal(0, 0.01, (20, 3))
    (tmp_path / "y.csv").write_text("\n".join(";".join(f"{each:.4f}" for each in row) for row in y).replace(".", ","))
    (tmp_path / "A.csv").write_text(text)
    options = {"matrix": tmp_path / "A.csv", "decimal": "comma"}
    if matrix is None:
        with pytest.raises(ValueError, match="two columns, or one"):
            load_measurements(tmp_path / "y.csv", **options)
    else:
        assert (
            load_measurements(tmp_path / "y.csv", **options).first()[1].weight.squeeze().tolist()
            == A.squeeze().tolist()
        )
