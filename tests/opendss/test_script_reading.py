"""A script means to hcopt what it means to OpenDSS, wherever it was saved."""

import os
import pickle
import struct

import pytest
from dss_scripts import FEEDER, ask, load, solved, unguarded, write
from hypothesis import given, settings
from hypothesis import strategies as st

from hcopt import InputError
from hcopt.opendss.script import read_script
from hcopt.opendss.syntax import LineError, Word, split_words

CHANGES = {
    "positional": "New Load.shop 3 mid 12.47 400 0.8",
    "positional after a name": "New Line.x bus1=end far\nNew Load.x bus1=far 12.47, 300",
    "abbreviated": "n Load.shop b=mid kv=12.47 kw=400\ne line.main len=5\nset loadmu=1.5",
    "continued": "New Load.shop bus1=mid // kw=1\n\n! kw=2\n~ kv=12.47\nmore kw=400 ! kw=3\nm pf = 0.7",
    "assigned": "Line.main.length=4 r1=0.3\nspur.length=3\nr1=0.4",
    "selected": "Select Load.farm\n~ kw=100\nSet object=Line.spur\nlength=9",
    "like": "New Load.twin like=farm bus1=mid",
    "polish": "Edit Load.farm kw=(30 2 ^ 2 /) pf={0.64 sqrt}",
    "variables": "var @kw=250 @bus=mid @name=shop\nNew Load.@name bus1=@bus.1 phases=1 kv=7.2 kw=(@kw 2 *)",
    "a formula, used later": "var @a=1 @b=(@a 100 *)\nvar @a=3\nLoad.farm.kw=1 kw=@b",
    "batch": "BatchEdit Line..* length=7\nBatchEdit Line.^sp r1=2",
    "opened": "New Line.twin like=main bus1=head bus2=mid\nOpen Line.main term=1\nClose Line.main 1 2",
    "disabled": "New Load.shop bus1=mid kw=999\nDisable Load.*\nEnable Load.shop",
    "block comment": "/* Load.farm.kw=1\nLoad.farm.kw=2\n*/ Load.farm.kw=3\nLine.main.length=6",
    "stray comma": "Edit Load.farm kw=100,, pf=0.5",
    "unclosed bracket": "Edit Transformer.reg kvas=[900 900",
    "names with brackets": "New Line.l(r:a-b) bus1=end bus2=p1-x\nNew Load.'q bus1=p1-x kw=500",
    "solves move taps": "Set loadmult=6\nSolve\nSet loadmult=1 controlmode=off",
    "allocated": "New Load.shop bus1=mid xfkva=500\nNew EnergyMeter.m Line.main peakcurrent=[70 70 70]\nAllocateLoads",
    "voltage base": "SetkVBase bus=end kVLN=7\nSetLoadAndGenKV",
    "one circuit after another": "Clear\nNew Circuit.b 11 1.02\nNew Load.a bus1=sourcebus kv=11",
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_voltages_are_those_of_opendss_on_the_file_itself(engine, tmp_path, change):
    master = write(tmp_path, f"{FEEDER}{CHANGES[change]}\n")
    expected = engine.run(unguarded, master, solved)
    assert expected != engine.run(unguarded, write(tmp_path, FEEDER, "plain.dss"), solved)
    load(engine, master)
    assert engine.run(solved) == pytest.approx(expected, rel=1e-9)


def by_the_engine(dss, line):
    dss.Parser.CmdString(line)
    words = []
    while (word := (dss.Parser.NextParam(), dss.Parser.StrValue()))[1]:
        words.append(word)
    return words


@settings(max_examples=400)
@given(st.text("ab1 \t,=!/.|()[]{}\"'", max_size=14))
def test_any_line_is_split_as_the_engine_splits_it(engine, line):
    words = split_words(line)
    words = words[: next((at for at, word in enumerate(words) if not word.value), None)]
    assert [word[:2] for word in words] == engine.run(by_the_engine, line)
    try:
        written = " ".join(str(Word("p", word.value, word.quoted)) for word in words)
    except LineError:
        return
    assert engine.run(by_the_engine, written) == [("p", word.value) for word in words]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_from_windows(engine, tmp_path, encoding):
    def saved(name, text):
        return write(tmp_path / "Å (1)", text.replace("\n", "\r\n").encode(encoding), name)

    saved("Parts/LOADS.DSS", "New Loadshape.s npts=2 mult=(file=..\\Data\\Day.CSV col=2 header=y)\n\x1a")
    saved("data/day.csv", "hour,load\n0,0.25\n12,0.75\n")
    saved("xy.csv", "Bus,X,Y\nCAFÉ, 1.5, -2\n")
    master = saved("master.dss", f"{FEEDER}Redirect parts\\loads\nNew Load.Café bus1=Café kw=7\nBusCoords XY.csv\n")
    script = load(engine, master)
    assert engine.run(ask, "loadshape.s.mult", "load.café.kw") == ["[ 0.25 0.75]", "7"]
    assert (script.coordinates, script.notes) == ({"café": (1.5, -2.0)}, ())
    assert [os.path.basename(file) for file in script.files] == ["master.dss", "LOADS.DSS", "day.csv", "xy.csv"]  # noqa: PTH119


def test_data_files_of_each_kind_are_read(engine, tmp_path):
    write(tmp_path, "1,3\n2,4\n", "two.csv")
    write(tmp_path, struct.pack("<2f", 1, 2), "two.sng")
    write(tmp_path, struct.pack("<2d", 1, 2), "two.dbl")
    ways = (
        "csvfile=TWO.csv",
        "pqcsv=two.csv",
        "sngfile=two.sng",
        "dbl=two.dbl",
        "mult=[sng=two.sng]",
        "mult=(d=two.dbl)",
    )
    load(
        engine, write(tmp_path, FEEDER + "".join(f"New Loadshape.s{at} npts=2 {way}\n" for at, way in enumerate(ways)))
    )
    assert set(engine.run(ask, *(f"loadshape.s{at}.mult" for at in range(len(ways))))) == {"[ 1 2]"}


def test_compile_stays_in_its_folder_and_redirect_comes_back(tmp_path):
    for name in ("a/first.dss", "a/next.dss", "next.dss"):
        write(tmp_path, "", name)
    for verb, expected in (("Compile", tmp_path / "a" / "next.dss"), ("Redirect", tmp_path / "next.dss")):
        assert read_script(write(tmp_path, f"{FEEDER}{verb} a/first.dss\nRedirect next.dss")).files[-1] == str(expected)


@pytest.mark.parametrize("start", ["C:\\Users\\Ann\\My feeder", "\\\\?\\Q:\\feeder"])
def test_another_computers_paths_are_found_beside_the_master(tmp_path, start):
    loads = write(tmp_path, "New Load.shop bus1=mid", "parts/loads.dss")
    script = read_script(write(tmp_path, f'{FEEDER}Set DataPath="{start}"\nRedirect "{start}\\parts\\loads.dss"'))
    assert script.where("Load.SHOP") == (str(loads), 1)
    assert [note.split(" ")[0] for note in script.notes] == ["Folders", "Paths"]


def test_a_script_says_where_things_are_and_can_be_pickled(tmp_path):
    write(tmp_path, "head 48.5 7.25\nmid north east\n", "gps.txt")
    write(tmp_path, "Bus;X;Y\nout;1,5;2,5\n", "sheet.csv")
    text = f"{FEEDER}LatLongCoords gps.txt\nSetBusXY End y=4 x=3\nBusCoords sheet.csv\nBusCoords lost.csv"
    script = pickle.loads(pickle.dumps(read_script(master := write(tmp_path, text))))
    assert script.coordinates == {"head": (7.25, 48.5), "end": (3, 4), "out": (1.5, 2.5)}
    assert script.notes == (
        "Coordinates that could not be read: a row of gps.txt, lost.csv, which is missing (first at gps.txt, line 2).",
    )
    assert [script.where(name) for name in ("line.spur", "vsource.source", "line.x")] == [
        (str(master), 7),
        (str(master), 2),
        None,
    ]


def test_every_problem_is_given_with_its_line(tmp_path):
    lines = {
        "Frobnicate": "Frobnicate is not a command",
        "New Line.x colour=red": "colour is no property of a line",
        "New WindGen.w kw=5": "knows no class windgen",
        "Redirect lost.dss": "there is no file lost.dss",
        "Redirect MASTER.dss": "would never end",
        "New Loadshape.s mult=(file=lost.csv)": "there is no file lost.csv",
        "New Loadshape.t csvfile=.": "is a folder",
        "Load.farm.kw=@lost": "no var command defines @lost",
        "Open Line.lost 1": "line.lost is not defined",
        "Set loadmodel=admittance": "hcopt solves only loadmodel=powerflow",
        "Rephase StartLine=Line.spur": "the command rephase is refused: it writes files",
        "Reduce": "the command reduce is refused",
        "New InvControl.smart mode=voltvar": "invcontrol.smart: hcopt does not model this class",
    }
    with pytest.raises(InputError) as caught:
        read_script(master := write(tmp_path, FEEDER + "\n".join(lines)))
    for number, (problem, cause) in enumerate(zip(caught.value.problems, lines.values(), strict=True), 11):
        assert (problem.file, problem.field) == (str(master), f"line {number}")
        assert cause in problem.message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "defines no circuit"),
        (b"PK\3\4\0\0\0\0\0", "is not a text file"),
        (b"x\n" * 500, "reading stopped here, after 100 problems"),
        (b"var @a=(@a 1 +)\nSet loadmult=@a", "is defined by itself"),
        (b"var @a=" + b"1" * 9999 + b" @b=(" + b"@a " * 999 + b") @c=(" + b"@b " * 999 + b")\nSet year=@c", "bounds"),
        (b"New Fault.aaaa\nBatchEdit Fault.(a+)+b enabled=no", "too intricate"),
        (b"Set allowduplicates=y\nNew Load.a\nNew Load.A", "there is already a load.A"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_feeder_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_script(write(tmp_path, text))


def test_redirects_that_multiply_are_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr("hcopt.opendss.translation.MOST_REDIRECTS", 200)
    for level in range(30):
        write(tmp_path, f"Redirect {level + 1}.dss\n" * 2 * (level < 29), f"{level}.dss")
    with pytest.raises(InputError, match="200 Redirects"):
        read_script(tmp_path / "0.dss")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=r"(?s)line 11: pipe is not a regular file.*line 12: pipe is not"):
        read_script(write(tmp_path, f"{FEEDER}Redirect pipe\nNew Loadshape.s mult=(file=pipe)"))


@pytest.mark.parametrize(
    "off", ["~ enabled=no", "Disable Isource.i", "Disable Isource.*", "BatchEdit Isource..* ena=f"]
)
def test_what_is_not_modelled_may_be_disabled(engine, tmp_path, off):
    text = f"{FEEDER}New Isource.i bus1=end amps=50\n{off}\n"
    assert load(engine, write(tmp_path, text)).notes == (
        "Left out, as they are disabled: isource (master.dss, line 11).",
    )
    assert engine.run(solved) == pytest.approx(engine.run(unguarded, write(tmp_path, text), solved), rel=1e-9)
    with pytest.raises(InputError, match=r"line 11: isource\.i"):
        read_script(write(tmp_path, f"{text}Isource.i.enabled=yes"))


def test_only_snapshots_are_solved(engine, tmp_path):
    runs = "Solve mode=daily loadmult=6 controlmode=time\nSolve\nPlot profile\nShow voltages\nSet mode=snap\n"
    assert load(engine, write(tmp_path, FEEDER + runs)).notes == (
        "Skipped, as they only show, plot or export: plot, show (first at master.dss, line 13).",
        "Skipped, as they belong to a run that is not a snapshot: mode=daily, set controlmode, solve (2 times) "
        "(first at master.dss, line 11).",
    )
    assert engine.run(ask, "regcontrol.reg.tapnum") == ["0"]
    load(engine, write(tmp_path, f"{FEEDER}{runs}Solve"))
    assert engine.run(ask, "regcontrol.reg.tapnum") != ["0"]


def test_a_second_definition_edits_the_first(engine, tmp_path):
    script = load(engine, write(tmp_path, f"{FEEDER}New Load.FARM kw=5\nEdit Load.lost kw=6\n~ kw=7"))
    assert engine.run(ask, "load.farm.kw", "load.farm.bus1") == ["5", "end"]
    assert "load.farm" in script.notes[0] and "load.lost (2 times)" in script.notes[1]


def switch_states(dss):
    """Whether the spur is open: at first, and after a reset and a solve. And the tap at first."""
    states, tap = [], ask(dss, "regcontrol.reg.tapnum", "regcontrol.reg.enabled")
    for _ in range(2):
        dss.Circuit.SetActiveElement("line.spur")
        states.append(dss.CktElement.IsOpen(1, 0))
        dss.Text.Command("solve mode=snap")
    return states, tap


@pytest.mark.parametrize(
    ("device", "is_open"),
    [
        ("SwtControl.s Line.spur 1 action=open", True),
        ("SwtControl.s Line.spur 1 normal=open", True),
        ("SwtControl.s Line.spur 1 normal=close state=open", True),
        ("SwtControl.s Line.spur 1 normal=open state=close", False),
        ("SwtControl.s Line.spur 1 action=open enabled=no", False),
        ("SwtControl.s Line.spur 1\nOpen Line.spur 1", True),
        ("Fuse.f Line.spur 1 action=open", True),
        ("Fuse.f Line.spur 1 action=close\nOpen Line.spur 1", True),
        ("Fuse.f Line.spur 1 ratedcurrent=1", False),
        ("Relay.r Line.spur 1 state=open", True),
        ("Recloser.r Line.spur 1 phasetrip=1", False),
    ],
)
def test_a_switch_stays_as_the_file_has_it_and_nothing_trips(engine, tmp_path, device, is_open):
    load(engine, write(tmp_path, f"{FEEDER}New {device}"))
    assert engine.run(switch_states) == ([is_open] * 2, ["0", "Yes"])
    load(engine, write(tmp_path, f"{FEEDER}New {device}\nSolve"))
    assert engine.run(switch_states)[0] == [is_open] * 2
