"""Properties that hold in every text layout: what is written comes back, and damage gives no wrong row."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import read_log

NAMES = ["SetPos", "ActPos", "Torque"]


def table(head, rows, separator=",", before=lambda k: [], after=()):
    return [*head, *(separator.join([*before(k), *row]) for k, row in enumerate(rows)), *after]


def clock(k, step, form="%H:%M:%S.%f"):
    return (datetime(2031, 3, 4, 23, 59, 59, 990_000) + timedelta(seconds=k * step)).strftime(form)


def lvm(names, rows, step, x="One", separator="\t", first=0):
    def per_channel(key, value):
        return separator.join([key, *([value, ""] if x == "Multi" else [value]) * len(names)])

    def row(stamp, cells):
        pairs = [[stamp, cell] if x == "Multi" or not n else [cell] for n, cell in enumerate(cells)]
        return separator.join(cell for pair in pairs for cell in pair)

    head = ["LabVIEW Measurement", f"X_Columns{separator}{x}", "***End_of_Header***", ""] * (not first)
    head += [per_channel("Samples", str(len(rows))), per_channel("Time", clock(first, step))]
    head += [per_channel("X0", "0.0000E+0"), per_channel("Delta_X", f"{step:.6f}"), "***End_of_Header***"]
    body = [row("" if x == "No" else f"{k * step:.6f}", cells) for k, cells in enumerate(rows)]
    return [*head, row("X_Value", names) + separator + "Comment", *body]


def long_table(names, rows, head, line, by_name=False):
    samples = [(k, n) for k in range(len(rows)) for n in range(len(names))]
    return head + [line(k, n, names[n], rows[k][n]) for k, n in sorted(samples, key=lambda s: s[by_name])]


LAYOUTS = {
    "plain": lambda n, r, h: table(["time," + ",".join(n)], r, before=lambda k: [f"{k * h:.6f}"]),
    "decimal commas": lambda n, r, h: [line.replace(",", ";").replace(".", ",") for line in LAYOUTS["plain"](n, r, h)],
    "footer": lambda n, r, h: [*LAYOUTS["plain"](n, r, h), "", *(f"{k}.00,Gain,4.5,Pn{k}" for k in range(60))],
    "remarks": lambda n, r, h: [
        line + (",Comment" if not k else ",bumped it" * (k % 5 == 3))
        for k, line in enumerate(LAYOUTS["plain"](n, r, h))
    ],
    "spacers": lambda n, r, h: [line.replace(",", ",,") for line in LAYOUTS["plain"](n, r, h)],
    "rate": lambda n, r, h: table([f"Sample rate [kHz];{1e-3 / h:g}", "", ";".join(n)], r, ";"),
    "plotjuggler": lambda n, r, h: table(["__time,/" + ",/".join(n)], r, before=lambda k: [f"{1.9e9 + k * h:.6f}"]),
    "rostopic": lambda n, r, h: table(["%time,field." + ",field.".join(n)], r, before=lambda k: [f"{k * h * 1e9:.0f}"]),
    "epoch": lambda n, r, h: table(
        ["timestamp," + ",".join(n)], r, before=lambda k: [str(1_900_000_000_123_456_789 + round(k * h * 1e9))]
    ),
    "halscope": lambda n, r, h: table(
        [f"# Sampling period is {h * 1e9:.0f} ns", ";".join(n), "# Scale: " + ";".join("0" * len(n))], r, ";"
    ),
    "named cells": lambda n, r, h: table(
        [f"Sampling period is {h * 1e9:.0f} nSec ", ""], [map(" ".join, zip(n, row, strict=True)) for row in r], " "
    ),
    "pi": lambda n, r, h: table(
        ["[GCS_ARRAY step]", "# TYPE = 1", f"# SAMPLE_TIME = {h:.6f}", *(f"# NAME{k} = {a}" for k, a in enumerate(n))],
        r,
        " ",
    ),
    "tia": lambda n, r, h: table(
        ["Sample,X(ms) [04.03.2031 08:00:00 250 UTC]," + ",".join(f'"Axis.{name}[%ID10]"' for name in n)],
        r,
        before=lambda k: [str(k), f"{k * h * 1e3:.2f}"],
    ),
    "logix": lambda n, r, h: table(
        ['Trend Name:,"Run"', "Start Time:,3/4/2031,08:00:00;000", "", "Header:,Date,Time," + ",".join(n)],
        r,
        before=lambda k: ["Data", clock(k, h, "%m/%d/%Y"), clock(k, h, "%H:%M:%S;%f")[:-3]],
    ),
    "twincat": lambda n, r, h: table(
        ["\t".join(f"{key}\t{name if key == 'Name' else 1}" for name in n) for key in ("Name", "SampleTime[ms]")],
        [[f"{k * h * 1e3:g}\t{cell}" for cell in row] for k, row in enumerate(r)],
        "\t",
        after=["EOF"],
    ),
    "codesys": lambda n, r, h: long_table(
        n,
        r,
        ["[key]; [value]", "Flags; 33"],
        lambda k, c, name, cell: f"{c}.Variable; Main.{name}\n{c}.Data; \n" * (not k) + f"; {k * h * 1e6:.0f}; {cell}",
        by_name=True,
    ),
    "lvm": lvm,
    "lvm, commas": lambda n, r, h: lvm(n, r, h, separator=","),
    "lvm, x each": lambda n, r, h: [line.replace(".", ",") for line in lvm(n, r, h, "Multi")],
    "lvm, no x": lambda n, r, h: lvm(n, r, h, "No"),
    "lvm, segments": lambda n, r, h: [*lvm(n, r[:3], h, "No"), "", *lvm(n, r[3:], h, "No", first=3)],
    "long": lambda n, r, h: long_table(n, r, ["time,tag,value"], lambda k, c, name, x: f"{k * h:.6f},{name},{x}"),
    "long, by name": lambda n, r, h: long_table(
        n, r, ["what;t [ms];y"], lambda k, c, name, x: f"{name};{k * h * 1e3:g};{x}", by_name=True
    ),
    "long, no header": lambda n, r, h: long_table(
        n, r, [], lambda k, c, name, x: f"RIG:{name}  {clock(k + c / 50, h, '%Y-%m-%d %H:%M:%S.%f')} {x}"
    ),
    "sparse": lambda n, r, h: long_table(
        n,
        r,
        ["__time," + ",".join(n)],
        lambda k, c, _, x: f"{(k + c / 50) * h:.6f},{',' * c}{x}{',' * (len(n) - c - 1)}",
    ),
}


def written(layout, seed, count, width, step, form):
    """The text of a random recording, and its values `(count, width)` as they were rounded in it."""
    values = np.random.default_rng(seed).normal(size=(count, width)) * [1e-3, 40, 1][:width]
    rows = [[format(value, form) for value in row] for row in values.tolist()]
    return "\n".join(LAYOUTS[layout](NAMES[:width], rows, step)) + "\n", np.array(rows, dtype=float)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    size=st.tuples(st.sampled_from([6, 13, 90]), st.integers(2, 3), st.sampled_from([0.001, 0.002, 0.004])),
    form=st.sampled_from(["", ".6f", ".5e"]),
    saved=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "gzip", "crlf", "unended"]),
)
def test_what_is_written_reads_back(tmp_path_factory, layout, seed, size, form, saved):
    text, values = written(layout, seed, *size, form)
    changed = {"gzip": gzip.compress(text.encode()), "crlf": text.replace("\n", "\r\n").encode()}
    path = tmp_path_factory.getbasetemp() / "layout.txt"
    path.write_bytes((changed | {"unended": text.rstrip().encode()}).get(saved) or text.encode(saved))
    log = read_log(path)
    for name, column in zip(NAMES, values.T, strict=False):
        assert_array_equal(log[name].values, column)
        assert log[name].sample_time == size[2]
        assert_allclose(np.diff(log[name].time), size[2], rtol=1e-3)


def read_or_refused(path):
    try:
        return read_log(path)
    except InputError as error:
        assert path.name in str(error)
        assert error.__cause__ is None, "a refusal must be deliberate"
        return {}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_cut_anywhere_gives_true_rows_or_a_refusal(write, layout):
    text, values = written(layout, 1, 40, 3, 0.002, ".6f")
    compared = 0
    for end in np.random.default_rng(0).integers(len(text) // 2, len(text), 25):
        log = read_or_refused(write(text[:end]))
        for name, column in zip(NAMES, values.T, strict=True):
            if name in log:
                read = log[name].values
                assert ((read == column[: len(read)]) | np.isnan(read)).all(), text[:end][-60:]
                assert np.isfinite(read[:-1]).all()
                compared += 1
    assert compared > 25


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_garbled_line_spoils_no_other(write, layout):
    text, values = written(layout, 2, 12, 3, 0.002, ".6f")
    random = np.random.default_rng(0)
    for at in random.integers(0, len(text), 25):
        junk = random.choice(["\0", "x", '"', "\n", ";", ",", "\t", " ", "é", "#", "-", "1e999", ""])
        log = read_or_refused(write(text[:at] + junk + text[at + 1 :]))
        for name, column in zip(NAMES, values.T, strict=True):
            if name in log and "#" not in "".join(log):
                read = log[name].values
                assert np.isin(read[np.isfinite(read)], column, invert=True).sum() <= 1, repr(text[at - 9 : at] + junk)
