"""Logs as people save them give the right numbers, or a message with file, line and cause."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfdeepo_ros.data.errors import LogError
from pfdeepo_ros.data.table import read_table

NAN = np.nan
CLEAN = "time_s,x,u\n10,0.5,-1.25\n10.5,1.234,2e-05\n11,-3,1500\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("x", "u"), **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_table(path, columns, **options))

    return read


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Prüfstand\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final break": CLEAN.strip(),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "aligned": "# " + CLEAN.replace(",", " \t  ").replace("\n", " \n  "),
    "padded": CLEAN.replace(",", " , "),
    "case": " Time (s), X , U\n" + BODY,
    "title": 'Log of x and u\nrate,100\n"Rig 2\n\n' + CLEAN,
    "comments": "# " + CLEAN.replace("\n11", "\n# paused, then, resumed\n#again\n11"),
    "units": "time,x,u\n[s],m/s^2,-\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "quoted": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "text column": CLEAN.replace("\n", ',"a, ""b""\nc"\n').replace('"a, ""b""\nc"', "note", 1),
    "unnamed notes": "time_s,x,u,,\n" + BODY.replace("\n", ",,fine\n"),
    "trailing delimiter": "time_s,x,u\n" + BODY.replace("\n", ",\n"),
    "typography": CLEAN.replace(",-", ",−").replace("1500", "1\u202f500"),
    "thousands": CLEAN.replace("1500", '"1,500.0"'),
    "cut row": CLEAN + "11.5,0.",
    "cut exponent": CLEAN + "11.5,0.1,2e-",
    "power cut": CLEAN + "11.5,0.1,2\0\0\0",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(read, form):
    (block,) = read(FORMS[form], ["u", "x"])
    assert_array_equal(block.values, [[-1.25, 0.5], [2e-5, 1.234], [1500, -3]])
    assert_array_equal(block.times, [0, 0.5, 1])
    assert block.timed


@pytest.mark.parametrize(
    ("name", "encoding", "declared"),
    [("Höhe", "cp1252", None), ("угол", "cp1251", None), ("угол", "koi8-r", "koi8-r")],
)
def test_names_in_a_code_page(read, name, encoding, declared):
    (block,) = read(f"{name}\n0,5\n".encode(encoding), [name], encoding=declared)
    assert block.values.tolist() == [[0.5]]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", [["3", "2"], ["u", "2"]])
def test_columns_by_number(read, form, columns):
    (block,) = read(FORMS[form], columns, time="1")
    assert_array_equal(block.values, [[-1.25, 0.5], [2e-5, 1.234], [1500, -3]])
    assert_array_equal(block.times, [0, 0.5, 1])


@pytest.mark.parametrize(
    "text", [BODY, "Run 2\n\n" + BODY, BODY.replace(",", "  "), GERMAN.partition("\n")[2]]
)
def test_a_file_with_no_header_keeps_its_first_row(read, text):
    assert read(text, ["2"], time="1")[0].values.tolist() == [[0.5], [1.234], [-3]]
    with pytest.raises(LogError, match="no column 4; they are numbered from 1 to 3"):
        read(text, ["4"])


def test_a_fault_in_a_file_with_no_header_names_the_column_by_its_number(read):
    with pytest.raises(LogError, match="line 2: in column 3, 'x' is not a number"):
        read("0,1,2\n1,2,x\n", ["2", "3"])


@pytest.mark.parametrize(("name", "step"), [("ATT.TimeUS", 5e-4), ("millis", 0.5), ("h", 500)])
def test_the_unit_of_a_time_column_that_is_named(read, name, step):
    assert read(f"{name},x,u\n100,1,2\n600,1,2\n", time=name)[0].times[1] == step


def test_a_number_that_is_a_name_goes_first(read):
    assert read("0,1,2\n5,6,7\n", ["1", "2"])[0].values.tolist() == [[6, 7]]


@pytest.mark.parametrize("end", ["", ","])
def test_a_delimiter_between_brackets_belongs_to_the_name(read, end):
    (block,) = read(f"cov[0,0],f(a, b),x\n1,2,3{end}\n", ["x", "cov[0,0]"])
    assert block.values.tolist() == [[3, 1]]


def test_exact_names_go_first(read):
    assert read("X,x\n1,2\n", ["x", "X"])[0].values.tolist() == [[2, 1]]


@pytest.mark.parametrize("cell", ["", " ", "NaN", "N/A", "null", "#N/A", "#DIV/0!", "-inf"])
def test_missing_values(read, cell):
    assert_array_equal(read(f"x,u\n{cell},1\n2,{cell}\n")[0].values, [[NAN, 1], [2, NAN]])


def test_plotjuggler(read):
    text = "__time,/x/data[0],/u/data,\n1700000000.001,0.5,,\n1700000000.002,,2,\n1700000000.1,,1"
    (block,) = read(text, ["/x/data[0]", "/u/data"])
    assert_array_equal(block.values, [[0.5, NAN], [NAN, 2]])
    assert_array_equal(block.times, [0, 0.001])
    assert block.timed


@pytest.mark.parametrize(("decimal", "values"), [(",", [1.234, 5678]), (".", [1234, 5.678])])
def test_a_declared_decimal_mark_settles_thousands(read, decimal, values):
    assert read("x;u\n1,234;5.678\n", decimal=decimal)[0].values.tolist() == [values]


@pytest.mark.parametrize(
    ("name", "cells", "times", "timed"),
    [
        ("time", "5|5.5", [0, 0.5], False),
        ("step", "|7|9|8", [NAN, 0, 2, 1], False),
        ("time_ms", "100|350", [0, 0.25], True),
        ("t [µs]", "0|500", [0, 5e-4], True),
        ("millis", "100|350", [0, 0.25], True),
        ("micros()", "100|600", [0, 5e-4], True),
        ("TimeUS", "100|600", [0, 5e-4], True),
        ("TimeS", "100|600", [0, 500], True),
        ("time_unix_usec", "100|600", [0, 5e-4], True),
        ("time_boot_ms", "100|350", [0, 0.25], True),
        ("%time", "1000|3000", [0, 2e-6], True),
        ("stamp", "1700000000000000001||1700000000000000004", [0, NAN, 3e-9], True),
        ("stamp", "1700000000|1700000000.01", [0, 0.01], True),
        ("stamp", "1700000000000|1700000000010", [0, 10], False),
        ("Time", "23:59:59.5|N/A|00:00:00.25", [0, NAN, 0.75], True),
        ("Time", "1/2/2024 11:59:59 AM|1/2/2024 12:00:01 PM", [0, 2], True),
        ("timestamp", "2024-02-28 23:59:59|2024-03-01 00:00:00.5", [0, 86401.5], True),
        ("timestamp", "2024-03-31T01:59:59+01:00|2024-03-31T01:00:00Z", [0, 1], True),
    ],
)
def test_times(read, name, cells, times, timed):
    (block,) = read(f"{name},x,u\n" + "".join(f"{cell},1,2\n" for cell in cells.split("|")))
    assert_allclose(block.times, times, rtol=1e-15)
    assert block.timed is timed


@pytest.mark.parametrize(
    ("names", "unit", "time"),
    [
        ("sec,nanosec", 10**9, None),
        ("header.stamp.sec,header.stamp.nanosec", 10**9, None),
        ("tv_sec,tv_usec", 10**6, None),
        ("", 10**9, "1"),
    ],
)
def test_seconds_and_their_fraction_in_two_columns(read, names, unit, time):
    rows = "".join(f"{1700000000 + k // 50},{k % 50 * unit // 50},1,2\n" for k in range(7, 200))
    (block,) = read(f"{names},x,u\n" * bool(names) + rows, ["3", "4"], time=time)
    assert block.timed
    assert_allclose(block.times + float(block.origin - 1700000000), np.arange(7, 200) / 50)


def test_a_fraction_is_found_by_its_name_and_in_a_spreadsheets_spelling(read):
    text = "stamp_nanosec;x;u;stamp_sec\n500 000 000;1,5;2;7\n0;1,5;2;8\n"
    assert read(text)[0].times.tolist() == [0.5, 1]


def test_a_count_beside_whole_seconds_is_not_their_fraction(read):
    rows = "".join(f"{k // 50},{600_000_000 + k % 7},1,2\n" for k in range(200))
    assert read(rows, ["3", "4"], time="1")[0].times.tolist() == [k // 50 for k in range(200)]


def test_choice_of_time_column(read):
    text = "k,t,time_ms,wall,x,u\n0,0,0,0,0,0\n1,2,3000,4,0,0\n"
    assert read(text)[0].times[1] == 3
    assert read(text, ["time_ms"])[0].times[1] == 2
    assert read(text, ["time_ms", "t"])[0].times[1] == 1
    assert read(text, time="wall")[0].times[1] == 4
    assert read(text, time="none")[0].times is None
    assert read("x,u,Ts,times\n1,2,3,4\n")[0].times is None
    assert read("x,u,T (°C)\n1,2,3\n")[0].times is None


def test_blocks_count_data_rows_and_share_one_origin(read):
    shares = []
    rows = "".join(f"{k + 5},{k},0\n\n" for k in range(45_000))
    blocks = read("k,x,u\n" + rows, progress=shares.append)
    assert [len(block.values) for block in blocks] == [20_000, 20_000, 5_000]
    assert_array_equal(np.concatenate([block.times for block in blocks]), np.arange(45_000))
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] == 1


FAULTS = {
    "line 2: no column 'x' .the nearest is 'x1'.; choose among 'x1', 'v'": "Run\nx1,v\n1,2\n",
    "line 1: no header": "1,2\n3,4\n",
    "line 1: columns 1 and 3 are each named 'x'": "x,u,x\n1,2,3\n",
    "line 1: the time may be 'time' or 'Time'.*--time": "time,x,Time,u\n1,2,3,4\n",
    "line 1: no rows": "x,u\n",
    "line 2: 4 cells.*decimal commas": "x,u\n1,5,2,5\n",
    "line 3: 4 cells": "x,u,note\n1,2,\n1,5,2,\n",
    "line 2: 3 cells": "x,u,\n1,5,2\n",
    "line 3: 1 cells": "x,u\n1,2\n3\n4,5\n",
    "line 2: in column 'x', '1,234' may.*--decimal": "x;u\n1,234;5\n",
    "line 2: in column 'x', '1.234' may.*--decimal": "x;u\n1.234;5\n",
    "line 3: in column 'u', '1.234' may.*--decimal": "x;u\n0,5;1\n2;1.234\n",
    "line 3: in column 'x', '0.5' lacks the decimal mark": "x;u\n0,5;1\n0.5;1\n",
    "line 4: in column 'u', '1_000' is not a number": "x,u\n1,2\n\n3,1_000\n",
    "line 3: in column 'x', '####' is not a number": "x,u\n1,2\n####,3\n",
    "line 3: in column 'x', 'x' is not a number": "x,u\n1,2\nx,u\n3,4\n",
    "line 2: in column 't', 'noon' is not a time.*--time": "t,x,u\nnoon,1,2\n",
    "line 3: .*ISO 8601": "t,x,u\n1/2/24 23:59:59,1,2\n2/2/24 0:00:00,1,2\n",
    "line 2: a quote": 'x,u,note\n1,2,"oh\n3,4,\n',
    "line 3: a quote": 'x,u,note\n1,2,\n1,2,"oh\n' + "3,4,\n" * 30_000,
    "line 2: a cell has more than": "x,u\n1," + "2" * 200_000 + "\n",
    "line 2: longer than": "x,u\n" + "1" * 1_100_000,
    "line 1: more than 20,000 columns": "x,u" + ",a" * 30_000 + "\n",
    "line 1: binary data": b"\x89MCAP0\x01\0\0\0\r\n",
    "the file is empty": " \n\n",
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_name_file_line_and_cause(read, message):
    with pytest.raises(LogError, match=rf"log\.csv[,:] {message}"):
        read(FAULTS[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "--encoding"),
        ({"encoding": "utf-16"}, "--encoding"),
        ({"decimal": ";"}, "--decimal"),
        ({"time": "clock"}, "no column 'clock'"),
        ({"columns": ["x", "X"]}, "both name column 2"),
        ({"columns": []}, "no columns"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(LogError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(("name", "cause"), [("absent", "No such file"), (".", "directory")])
def test_unreadable_paths(tmp_path, name, cause):
    with pytest.raises(LogError, match=cause):
        next(read_table(tmp_path / name, ["x"]))
