import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import read_log, read_table
from gpsnap_torch.logs.formats import limits
from gpsnap_torch.logs.formats.text import cells

PLAIN = "time [ms],error [um]\n0,1.5\n2,-2.25\n4,1234.5\n"
SEMICOLON = PLAIN.replace(",", ";").replace(".", ",")
ROWS = PLAIN.split("\n", 1)[1]
SPELLINGS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "decimal commas": SEMICOLON,
    "spaces and decimal commas": SEMICOLON.replace(";", " "),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in SEMICOLON.splitlines()),
    "declared": "sep=;\n" + SEMICOLON,
    "title": "Run 7 of the stage\n\nRate,500\nOperator,none\n\n" + PLAIN,
    "padded title": "Scope export,\n,\n" + PLAIN + ",\n,\n",
    "comments": "# made by, a scope\n" + PLAIN.replace("2,-", "# trigger, 1\n\n2,-"),
    "commented header": "# time[ms] error[um]\n" + ROWS.replace(",", " "),
    "unit row": "Time,Error\nms,µm\n" + ROWS,
    "bracketed unit row": "Time Error\n[ms] [µm]\n" + ROWS.replace(",", " "),
    "group row": "Clock,Axis\n" + PLAIN,
    "ruled": "time(ms) error(um)\n---- -----\n" + ROWS.replace(",", " "),
    "suffixes": "time_ms,error_um\n" + ROWS,
    "worded": "t/ms,error in μm\n" + ROWS,
    "capitals": PLAIN.replace("um", "µm").upper(),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "footer": PLAIN + "End of data\n",
    "typographic minus": PLAIN.replace("-", "−"),
    "thousands": SEMICOLON.replace("1234", "1.234"),
    "thousands spaces": SEMICOLON.replace("1234", "1\u202f234"),
    "text column": "state;time [ms];error [um]\nok;0;1,5\nok;2;-2,25\nin position;4;1234,5\n",
    "row index": ",time [ms],error [um]\n0,0,1.5\n1,2,-2.25\n2,4,1234.5\n",
    "clock": "stamp;error [um]\n23:59:59,998;1,5\n00:00:00,000;-2,25\n00:00:00,002;1234,5\n",
    "iso": "time,error [um]\n"
    + "".join(f"2024-05-02T10:00:01.00{row[0]}+02:00{row[1:]}\n" for row in ROWS.splitlines()),
    "twelve hours": "time,error_um\n5/2/24 12:59:59.998 PM,1.5\n5/2/24 1:00:00 PM,-2.25\n5/2/24 1:00:00.002 PM,1234.5",
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_of_one_log(write, text):
    error = read_log(write(text))["error"]
    assert_allclose(error.si(), [1.5e-6, -2.25e-6, 1234.5e-6])
    assert_allclose(error.time, [0, 0.002, 0.004])
    assert error.sample_time == 0.002


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.sampled_from([1, 2, 7, 150]), st.integers(1, 4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    quote=st.sampled_from(["", '"']),
    title=st.sampled_from(["", "Export\n\n", "# a remark\n"]),
)
def test_any_table_comes_back_exactly(tmp_path_factory, seed, shape, marks, quote, title):
    random = np.random.default_rng(seed)
    table = random.normal(size=shape) * 10.0 ** random.integers(-9, 9, shape)
    rows = [[f"c{n}" for n in range(shape[1])]] + [[repr(x).replace(".", marks[1]) for x in r] for r in table.tolist()]
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_text(title + "\n".join(marks[0].join(quote + cell + quote for cell in row) for row in rows))
    log = read_table(path)
    assert list(log) == rows[0]
    assert_array_equal(np.column_stack([channel.values for channel in log.values()]), table)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'019,,;.\t\n\n\n "#-e:[]', "time", "Name", "SymbolName", "nan", "sep=", "EOF"])))
def test_any_text_is_read_or_refused_by_name(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("".join(pieces))
    try:
        assert len(read_log(path)) > 0
    except InputError as error:
        assert "noise.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,error\n", "no rows of numbers"),
        (PLAIN.replace("-2.25", "ca. 2"), r"line 3, column 'error \[um\]': 'ca. 2' is not a number"),
        (PLAIN.replace("1.5", "1.5-"), "line 2.*not a number"),
        (PLAIN.replace("2,-2.25", "2"), "line 3: expected 2 cells, got 1"),
        (PLAIN.replace("2,-2.25", "2,-2,25"), "line 3: expected 2 cells, got 3"),
        (SEMICOLON.replace(";", ","), "header names 2 columns but the rows have 3"),
        (SEMICOLON.replace("2,25", "2.25"), "line 3.*decimal mark"),
        ('time,note,x\n0,"two\nlines",1\n1,a,2\n2,b,3\n3,c,4\n', "line 2: a quoted cell runs over"),
        (PLAIN + PLAIN, "line 5.*not a number"),
        ("time;x\n0;1,234\n1;2,345\n", "line 2.*'1,234' is ambiguous"),
        ("time;x\n0,5;1.234\n1,5;2.345\n", "line 2.*'1.234' is ambiguous"),
        ("time,x\n0 s,1\n1 s,2\n", "'time' holds text such as '0 s'"),
        ("time [ticks],x\n0,1\n1,2\n", "unknown unit 'ticks'"),
        ("time,x,time\n0,1,0\n1,2,5\n", "ambiguous time"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(InputError, match=r"log\.csv.*" + message):
        read_log(write(text))


def test_options_settle_what_the_file_leaves_open(write):
    path = write("tick;x\n0;1,234\n250;2,345\n")
    assert_array_equal(read_log(path, decimal=".")["x"].values, [1234, 2345])
    x = read_log(path, decimal=",", time="TICK", time_unit="µs")["x"]
    assert (list(x.values), x.sample_time) == ([1.234, 2.345], 250e-6)
    with pytest.raises(InputError, match="no channel is named time"):
        read_log(path, decimal=",", time_unit="ms")
    with pytest.raises(InputError, match="conflicts with the time_unit 's'"):
        read_log(write(PLAIN), time_unit="s")


@pytest.mark.parametrize("gap", ["", " ", "NaN", "n/a", "#DIV/0!", "-1.#IND"])
def test_gaps_keep_their_row(write, gap):
    log = read_log(write(f"a,b\n{gap},1\n2,{gap}\n3,4\n"))
    assert_array_equal([log["a"].values, log["b"].values], [[np.nan, 2, 3], [1, np.nan, 4]])


def test_late_rows_are_read_with_the_same_care(write):
    rows = ["time;a;b", *(f"{k};0;" for k in range(6000)), "6000;0,5;7", "6001;1"]
    log = read_log(write("\n".join(rows)))
    assert_array_equal([log["a"].values[-3:], log["b"].values[-3:]], [[0, 0.5, np.nan], [np.nan, 7, np.nan]])
    rows[5000] = "4999;x;"
    with pytest.raises(InputError, match="line 5001, column 'a'"):
        read_log(write("\n".join(rows)))


def test_columns_without_names_are_numbered(write):
    log = read_log(write("0 1.5\n1 2.5\n"))
    assert {name: list(channel.values) for name, channel in log.items()} == {"column1": [0, 1], "column2": [1.5, 2.5]}
    assert log["column1"].time is None


def test_a_table_has_no_time_and_no_gaps(write):
    table = read_table(write("t [mm],1,2\n0,0.5,1\n250,0.25,-1\n"))
    assert list(table) == ["t", "1", "2"]
    assert (list(table["t"].si()), table["1"].time) == ([0, 0.25], None)
    with pytest.raises(InputError, match="'b' is empty or not finite in data row 2"):
        read_table(write("a,b\n1,2\n3,\n5,6\n"))
    with pytest.raises(InputError, match="data row 3"):
        read_table(write("a,b\n1,2\n3,4\n5\n"))
    with pytest.raises(InputError, match="'b' holds text such as '2 Hz'"):
        read_table(write("a,b\n1,2 Hz\n3,4 Hz\n"))


@pytest.mark.parametrize("remarks", [["checked"] * 60, ["", "run 2"] + [""] * 58], ids=["full", "sparse"])
def test_a_table_may_carry_remarks(write, remarks):
    table = read_table(write("a,note,b\n" + "".join(f"{k},{text},{-k}\n" for k, text in enumerate(remarks))))
    assert list(table) == ["a", "b"]
    assert_array_equal(table["b"].values, -np.arange(60))


@pytest.mark.parametrize("filler", [",-,-", "-,-,-", ",--,--"])
def test_dashes_for_units_are_no_sample(write, filler):
    assert_array_equal(read_log(write(f"a,b,c\n{filler}\n1,2,3\n4,5,6\n"))["b"].values, [2, 5])


def test_spreadsheet_dates_are_not_taken_for_seconds(write):
    path = write("time,x\n" + "".join(f"{45365.4 + k * 0.002 / 86400:.11f},1\n" for k in range(99)))
    with pytest.raises(InputError, match="seconds or a spreadsheet's date"):
        read_log(path)
    assert read_log(path, time_unit="day")["x"].sample_time == pytest.approx(0.002, rel=1e-4)
    assert read_log(write("time,x\n45365.4,1\n45365.402,1\n"))["x"].sample_time == 0.002


@pytest.mark.parametrize("separator", [",", " "])
def test_too_many_columns_are_refused_before_any_cell_is_read(write, monkeypatch, separator):
    monkeypatch.setattr(cells, "readings", pytest.fail)
    with pytest.raises(InputError, match="limit of 4,096 channels"):
        read_log(write(f"1.5{separator}" * 5000 + "\n1\n"))


@pytest.mark.parametrize(
    ("limit", "message"), [("MAX_SAMPLES", "samples"), ("MAX_CHANNELS", "channels"), ("MAX_VALUES", "values")]
)
def test_limits(write, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=f"limit of 1 {message}"):
        read_log(write(PLAIN))


def test_myway_logger(public_data):
    (path,) = (public_data / "myway").glob("*.csv")
    log = read_log(path)
    rows = [[float(cell) for cell in line.split(",")] for line in path.read_text().splitlines()[1:28]]
    assert_array_equal(np.column_stack([channel.values for channel in log.values()]), rows)
    assert [(len(channel.values), channel.sample_time) for channel in log.values()] == [(27, 40e-6)] * 9
    assert list(log["ch8(disp_s2)"].values[[0, -1]]) == [0.1464844, -0.04882813]
