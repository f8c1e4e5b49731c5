"""The reader of MATPOWER files, against tables typed out in Python and against PYPOWER."""

import codecs
import os
import re

import numpy as np
import pytest
from pypower import api, idx_brch, idx_bus, idx_gen

from ecco_jax.problems import power_grid
from ecco_jax.problems._files import find_case
from ecco_jax.problems._matpower import read_matpower
from tests.problems.feeder import NEXT_LINE, TEXT, tables
from tests.problems.test_grid import pypower_flow


@pytest.fixture
def save(tmp_path):
    def write(contents):
        path = tmp_path / "feeder.m"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return write


def assert_same(case, expected):
    assert case.keys() == expected.keys() and case["version"] == "2"
    for key in "baseMVA", "bus", "gen", "branch":
        np.testing.assert_allclose(case[key], expected[key], rtol=1e-14, strict=True)


def edited(old, new):
    assert old in TEXT
    return TEXT.replace(old, new, 1)


def test_a_path_or_its_text_gives_the_grid_of_the_dict(save):
    expected, path = power_grid(tables(), 1.2), save(TEXT)
    x = expected.stored_start()
    for grid in power_grid(path, 1.2), power_grid(str(path), 1.2):
        np.testing.assert_allclose(grid.residual(x), expected.residual(x), atol=1e-13)


@pytest.mark.parametrize(
    ("name", "lowest"), [("case33bw", 0.9131), ("case69", 0.9092), ("case118zh", 0.8688)]
)
def test_feeders_have_their_known_lowest_voltage(name, lowest):
    voltages = pypower_flow(read_matpower(find_case(f"{name}.m")))
    assert np.abs(voltages).min() == pytest.approx(lowest, abs=5e-5)


@pytest.mark.parametrize("name", ["case30", "case57"])
def test_a_file_has_the_power_flow_of_pypowers_copy(name):
    voltages = pypower_flow(read_matpower(find_case(f"{name}.m")))
    np.testing.assert_allclose(voltages, pypower_flow(getattr(api, name)()), atol=1e-9)


def test_the_other_kinds_of_code_in_matpowers_cases(save):
    bus = read_matpower(find_case("case141.m"))["bus"]
    assert bus[:, 2].sum() / np.hypot(*bus[:, 2:4].T).sum() == pytest.approx(0.85)
    assert read_matpower(find_case("case533mt_hi.m"))["baseMVA"] == 50 / 3
    text = find_case("case8387pegase.m").read_text("latin-1")
    for flag, unbounded in (0, 615), (1, 0):
        gen = read_matpower(save(text.replace("fixed = 0", f"fixed = {flag}")))["gen"]
        assert np.isinf(gen[:, [3, 4, 8, 9]]).all(axis=1).sum() == unbounded


WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
VERSION_1 = TEXT.replace("mpc.version = '2';", "").replace("mpc.", "")
SPELLINGS = {
    **{name: TEXT.encode(name) for name in ["utf-8", "latin-1", "cp850", *WIDE]},
    **{f"marked {name}": f"\ufeff{TEXT}".encode(name) for name in ["utf-8", *WIDE]},
    "a mark before Latin-1": codecs.BOM_UTF8 + TEXT.encode("latin-1"),
    "Japanese in UTF-16": ("%一" + "系統" * 300 + "\n" + TEXT).encode("utf-16-le"),
    "Shift JIS": edited("Jyväskylä", "ボマ表").encode("shift-jis"),
    "much Japanese": TEXT.replace("\n", " % 系統の母線データ表\n").encode("shift-jis", "replace"),
    **{repr(end): TEXT.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", " \n\n"]},
    "no last line end": TEXT.rstrip(),
    "DOS end of file": TEXT + "\x1a",
    "pasted": TEXT.replace("\t", "\xa0").replace("-", "\u2212"),
    "no semicolons": TEXT.replace(";\n", "\n"),
    "commas": re.sub(r"(?<=\S)\t", ",", TEXT),
    "commas and spaces": re.sub(r"(?<=\S)\t", ", ", TEXT).replace("9;", "9,;"),
    "one comma": edited("30\t1\t900", "30,1\t900"),
    "a comma in each row": re.sub(r"\n\t(\d+)\t", r"\n\1,", edited("\t2\t4\t", "\t2.0\t4\t")),
    "one line": re.sub(r"([;[])\n", r"\1 ", TEXT),
    "continued": re.sub(r"(?<=\S)\t", "... it's ]\n", TEXT).replace(" / ", " ...\n% so\n / "),
    "comments": TEXT.replace("\n", " % mpc.baseMVA = 1; ]' ...\n# too\n"),
    "block comments": edited("\t30\t1", "%{\n1 2 ];\n  %{\n'\n  %}\n3;\n%}\n%{ no block\n\t30\t1"),
    "arithmetic": edited("900\t300\t0\t0.2", "1e3 - 100 sqrt(9)*1D2 +0 (3 -2)/5"),
    "signs": edited("1200\t-250", "1300-100 -500/2"),
    "another output": TEXT.replace("mpc", "net") + "mpc.baseMVA = 1;\n",
    "brackets and end": edited("mpc = feeder", "[mpc] = feeder()\nmpc = struct();") + "end",
    "script": edited("function mpc = feeder", "clear all; clc"),
    "version 1": VERSION_1.replace("mpc =", "[baseMVA, bus, gen, branch, areas, gencost] ="),
    "version 1 script": VERSION_1.replace("function mpc = feeder", ""),
    "by way of a variable": edited("mpc.gen =", "g =") + "mpc.gen = g;\ng(1, 1) = 7;\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_changes_nothing(name, save):
    assert_same(read_matpower(save(SPELLINGS[name])), tables())


@pytest.mark.parametrize(
    "code",
    [
        "mpc.bus_name = {'50% ]'; 'it''s ...'; 'a'; 'b' % ]\n \"{ mpc.bus = 1;\"};",
        "mpc.gencost = [2 0 3; 1];\nmpc.gencost(:, 5) = price(mpc.gen');",
        "mpc.reserves.zones = ones(1, 2); mpc.if.map = []; mpc.dcline = [];",
        "disp('mpc.baseMVA = 1'); fprintf('%d\\n', 3), mpc.baseMVA",
        "source = 'a survey'; [rows, ~] = size(mpc.bus); clear ohms rows",
        "if 0\n mpc = other(); system('x');\nend",
        "if true, x = 1; else mpc.baseMVA = 1; end",
        "for k = 1:Inf\n mpc.bus_name{k} = 'x';\n if k > 2, break, end\nend",
        "return\nmpc.baseMVA = 1;",
        "function mpc = other\nmpc.baseMVA = 1;",
    ],
)
def test_what_cannot_change_the_data_is_skipped(code, save):
    assert_same(read_matpower(save(TEXT + code)), tables())


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("x = -2^2 + 2^-1 + 2^3^2", -4 + 0.5 + 64),
        ("x = 1 - 2 - 3 + 8/4/2 + 2.*3 - -1", 4),
        ("v = [1 -2, 3 - 4]'; x = v(2, 1) * v(end, 1)", 2),
        ("x = sin(acos(0.6)) + (1 < 2 & ~0 | 0) + size(mpc.bus, 1)", 5.8),
        ("x = mpc.bus(mpc.bus(:, BUS_I) == 40, PD)", 1.2),
        ("x = mpc.bus(find(mpc.bus(:, BUS_TYPE) == PV), 1)", 20),
        ("x = mpc.bus([false false true], 1)", 20),
        ("v = 9:-2:2; v(1, [1 2]) = v(1, [2 1]); x = v(1, 1) * v(1, end)", 21),
        ("if 0, x = 1; elseif nargin < 1, x = 2; elseif 1, x = 3; else, x = 4; end", 2),
        ("if []\nx = 1;\nelse if [1 0]\nx = 2;\nelse x = 3;\nend\nend", 3),
        ("pi = 3; x = pi; y = x '; x = 4; y = x '", 4),
    ],
)
def test_arithmetic_follows_matlab(code, value, save):
    case = read_matpower(save(f"{TEXT}{code};\nmpc.bus(end, GS) = x;"))
    np.testing.assert_allclose(case["bus"][:, 4], [0, 0, 0, value])


@pytest.mark.parametrize("module", [idx_bus, idx_gen, idx_brch])
def test_columns_have_pypowers_numbers(module, save):
    names = [n for n in vars(module) if n.isupper() and n not in ("PQ", "PV", "REF", "NONE")]
    code = "".join(
        f"mpc.bus(1, 5) = mpc.bus(1, 5) + ({n} == {vars(module)[n] + 1});" for n in names
    )
    assert read_matpower(save(TEXT + code))["bus"][0, 4] == len(names) > 10


def test_index_functions_give_their_values_by_position(save):
    code = f"[{'~, ' * 11}a] = idx_brch; [{'~ ' * 10}b] = idx_gen(); mpc.bus(1, 5:6) = [a b];"
    assert list(read_matpower(save(TEXT + code))["bus"][0, 4:6]) == [14, 22]


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("mpc = scale_load(2, mpc);", "not supported"),
        ("mpc.bus(:, PD) = rand(4, 1);", "`rand` is not"),
        ("x = rand; y = x; mpc.baseMVA = y;", "`y` is unknown because of line 24: `rand`"),
        ("x = 1; x *= 2; mpc.baseMVA = x;", "`x` is unknown"),
        ("s.a = 1; s = f(); mpc.baseMVA = s.a;", "`s.a` is not"),
        ("clear ohms; mpc.baseMVA = ohms;", "cleared"),
        ("k = 1; for k = 1:2, end, mpc.baseMVA = k;", "`k` is unknown"),
        ("mpc.baseMVA *= 2;", "not supported"),
        ("mpc.('bus') = 1;", "not supported"),
        ("mpc(1).baseMVA = 1;", "not supported"),
        ("mpc.bus.x = 1;", "not supported"),
        ("[x, mpc.bus] = deal(1, 2);", "not supported"),
        ("[mpc] = idx_bus;", "replaces the case"),
        ("x = mpc.baseMVA = 1;", "second `=`"),
        ("mpc.branch(2, :) = [];", "Deleting"),
        ("mpc.gen = [mpc.gen; mpc.gen];", "Joining"),
        ("mpc.bus(5, PD) = 1;", "no row 5"),
        ("mpc.bus(1, 2.5) = 1;", "no column 2.5"),
        ("mpc.bus(3) = 1;", "both the rows and the columns"),
        ("mpc.bus(:, PD) = [1 2];", "do not fit"),
        ("mpc.bus(:, PD) = 1 / mpc.bus(:, PD);", "matrix algebra"),
        ("mpc.bus = mpc.bus + mpc.gen;", "do not match"),
        ("mpc.bus(1, PD) = sqrt(-1);", "not a real number"),
        ("mpc.bus(1, PD) = 2i;", "not a number"),
        ("mpc.bus(:, PD) = mpc.bus(:, PD) / 1", "stops in this statement"),
        ("mpc.baseMVA = 12,5;", "decimal comma"),
        ("mpc.baseMVA = -1;", "positive"),
        ("mpc.version = '3';", "versions 1 and 2"),
        ("for k = 1:2, mpc.bus(k, PD) = 0; end", "depends on the `for`"),
        ("if exist('x'), y = 1; else, mpc.baseMVA = 1; end", "condition is unknown"),
        ("if exist('x'), return, end", "condition is unknown"),
        ("try mpc.baseMVA = 1; end", "depends on the `try`"),
        ("if 1 mpc.baseMVA = 1; end", "line of its own"),
        ("if 1 adjust; end", "line of its own"),
        ("if 1", "no `end`"),
        ("else", "no block"),
        ("end, mpc.baseMVA = 1;", "after the function"),
        ("adjust", "never run"),
        ("load other.mat", "never run"),
        ("clear mpc", "never run"),
        ("!touch made", "never run"),
        ("x = evalc('mpc.baseMVA = 1');", "`evalc` could change"),
        ("x = sqrt(4);\nfunction y = sqrt(x)", "`sqrt` could change"),
        ("x = 'open", "string is never closed"),
        ("%{\n", "comment is never closed"),
        ("x = (1];", "does not match"),
        ("x = 1:1e12;", "limit of 30,000,000 numbers"),
        ("x = 1:1e5; y = x + x';", "limit of 30,000,000 numbers"),
        pytest.param("x = " + "(" * 999, "nest more than 32", id="brackets"),
        pytest.param("if 1, " * 999, "nest more than 32", id="blocks"),
        pytest.param("x = " + "1|1&1<1+1*(" * 30 + "1" + ")" * 30, "too deeply", id="operators"),
        pytest.param("clear" + " a" * 9999, "longer than 10,000", id="command"),
        pytest.param("x = 1;" * 20_000, "limit of 20,000 statements", id="statements"),
        pytest.param("x = [" + "1 " * 600_000 + "];", "row is longer", id="row"),
    ],
)
def test_any_other_statement_is_refused_with_its_line(code, words, save):
    with pytest.raises(ValueError, match=rf"feeder\.m, line {NEXT_LINE}: .*{re.escape(words)}"):
        read_matpower(save(TEXT + code))


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("\t10\t3\t0", "\t10\t3", 6, "has 12 values, but the row on line 7 has 13"),
        ("450.5", "450,5", 8, "`450,5` could be one number or two"),
        ("1200", "1,200.0", 9, "could be one number or two"),
        ("450.5", "450.5.1", 8, "`450.5.1` is not a number"),
        ("900", "9_00", 7, "not a number"),
        ("900", "9OO", 7, "not a number"),
        ("900\t", "900,,", 7, "value is missing"),
        ("900", "...\n...\n'x'", 9, "in quotes"),
        ("900", "\0", 7, "binary"),
        ("];\nmpc.gen", "mpc.gen", 5, "never closed"),
        ("mpc.gen = [", "", 14, "closes nothing"),
        ("define_", "mpc.gen = [10 1 2]; define_", 20, "at least 10 values"),
        ("\t40\t1\t", "\t30\t1\t", 9, "Bus 30 appears more than once"),
        ("\t20\t2\t", "\t20.5\t2\t", 8, "not an integer"),
        ("\t20\t2\t", "%{\n\n%}\n\t20\t7\t", 11, "has type 7"),
        ("0.2\t", "NaN\t", 7, "BS is nan in row 2 of the bus table"),
        ("900", "\x1b[31m900", 7, "escape code"),
        ("900", "NaN", 7, "PD is nan"),
        ("/ ohms", "/ 0", 22, "BR_R is inf"),
        ("\t20\t0.5", "\t21\t0.5", 13, "Row 2 of the gen table names bus 21"),
        ("1.01", "0", 13, "VG at bus 20"),
        ("\t30\t40", "\t30\t41", 18, "names bus 41"),
    ],
)
def test_damage_is_refused_with_its_line(old, new, line, words, save):
    with pytest.raises(ValueError, match=rf"feeder\.m, line {line}: .*{re.escape(words)}"):
        power_grid(save(edited(old, new).replace("\n", "\r\n")))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (TEXT.encode("utf-16")[:-1], "not valid UTF-16"),
        (edited("near", "\ud800").encode("utf-16", "surrogatepass"), "encoding is damaged"),
    ],
    ids=["half a character", "half a surrogate pair"],
)
def test_undecodable_text_is_refused(data, words, save):
    with pytest.raises(ValueError, match=rf"feeder\.m, line 1: .*{words}"):
        read_matpower(save(data))


def test_decimal_commas_that_line_up_are_refused(save):
    text = re.sub(r"(?<=\d)\.(?=\d)", ",", edited("0.2\t", "0\t").replace("450.5", "450"))
    with pytest.raises(ValueError, match="line 6: `1,0` could be"):
        read_matpower(save(text.replace("\t1\t0\t20", "\t1,0\t0\t20")))


def test_a_file_cut_anywhere_before_its_tables_end_is_refused(save):
    for length in range(TEXT.index("];\ndefine")):
        with pytest.raises(ValueError, match=r"feeder\.m, line \d+: "):
            read_matpower(save(TEXT[:length]))


@pytest.mark.parametrize("separator", ["\t", ",", ", "])
def test_a_long_table_keeps_its_digits_and_its_lines(separator, save):
    bus = np.random.default_rng(0).normal(size=(1000, 13))
    rows = [separator.join(map(repr, row)) + "; % a bus\n" for row in bus.tolist()]
    rows[500] = f"2/2*{rows[500]}"
    read = lambda: read_matpower(save(f"{TEXT}mpc.bus = [\n{''.join(rows)}];"))
    np.testing.assert_array_equal(read()["bus"], bus)
    rows[900] = f"1{separator}{rows[900]}"
    with pytest.raises(ValueError, match=f"line {NEXT_LINE + 901}: This row has 14 values"):
        read()


def test_what_is_not_a_case_file(save, tmp_path):
    os.truncate(path := save(TEXT), 64_000_001)
    with pytest.raises(ValueError, match="the limit is 64,000,000"):
        power_grid(path)
    with pytest.raises(FileNotFoundError, match="absent.m"):
        power_grid(str(tmp_path / "absent.m"))
    with pytest.raises(IsADirectoryError):
        power_grid(tmp_path)


def test_dc_lines_get_a_warning(save):
    with pytest.warns(UserWarning, match=rf"line {NEXT_LINE}: DC lines \(1 here\)") as caught:
        grid = power_grid(save(TEXT + "mpc.dcline = [10 40 1 5 5];"))
    assert caught[0].filename == __file__
    assert list(grid.bus_numbers) == [10, 30, 20, 40]
