"""Whatever writes, runs or loads does so in OpenDSS alone, however it is spelt. Every payload stays in its folder."""

import itertools
import json
import os
import re
from pathlib import Path

import pytest
from dss_scripts import FEEDER, load, unguarded, write

from hcopt import InputError
from hcopt.opendss import policy
from hcopt.opendss.script import read_script
from hcopt.opendss.translation import Translation
from hcopt.opendss.vocabulary import COMMANDS, OPTIONS, PROPERTIES, spell_out

SOLVED = FEEDER + "New EnergyMeter.m Line.main 1\nNew Monitor.m Line.main 1\nSolve\nSample\n"
WRITING_COMMANDS = {
    "save": "circuit dir={folder}/saved",
    "show": "voltages",
    "export": "voltages {folder}/voltages.csv",
    "dump": "Line.main",
    "alignfile": "{folder}/master.dss",
    "distribute": "kw=10 file={folder}/generators.dss",
    "cvrtloadshapes": "type=dbl",
    "estimate": "",
    "_showcontrolqueue": "",
    "doscmd": "echo harmless > {folder}/echoed.txt",
}
WRITING_OPTIONS = {
    "datapath": "{folder}/made",
    "recorder": "yes",
    "tracecontrol": "yes",
    "querylog": "yes\n? Line.main.length",
    "demandinterval": "yes\nSolve mode=daily number=1\nCloseDI",
}
ELEMENTS = {
    "loadshape": "npts=2 mult=[1 2]",
    "tshape": "npts=2 temp=[1 2]",
    "priceshape": "npts=2 price=[1 2]",
    "energymeter": "element=Line.spur",
    "regcontrol": "transformer=reg",
    "capcontrol": "element=Line.spur capacitor=c",
    **dict.fromkeys(("generator", "pvsystem", "storage"), "bus1=end"),
}
WRITING_PROPERTIES = [
    ("loadshape", "action", "dblsave"),
    ("loadshape", "action", "s"),
    ("tshape", "action", "SngSave"),
    ("priceshape", "action", "D"),
    *itertools.product(["energymeter"], ["action"], ("save", "zonedump")),
    *itertools.product(("regcontrol", "generator", "pvsystem", "storage"), ["debugtrace"], ["yes"]),
]
LIBRARIES = [(kind, name) for kind, names in PROPERTIES.items() for name in names if name in policy.LIBRARY_PROPERTIES]


def abbreviations(name, names):
    return [name[:length] for length in range(1, len(name) + 1) if spell_out(name[:length], names) == name]


def command_spellings(name, rest):
    yield from (f"{short} {rest}" for short in abbreviations(name, COMMANDS))
    yield from (f"{left}{name}{right} {rest}" for left, right in ('""', "''", "()", "[]", "{}"))
    yield from (f" \t{name.upper()}\t{rest} ! why", f"! a comment\r{name} {rest}", f"/* a\ncomment */\n{name} {rest}")
    yield from (f"{name},{rest}", f"var @verb={name}\n@VERB {rest}", f"={name} {rest}")


def option_spellings(name, value):
    yield from (f"Set {short}={value}" for short in abbreviations(name, OPTIONS))
    yield from (f"Solve {name}={value}", f'SET loadmult=1, "{name.upper()}" = {value}')
    before = {"datapath": "bus=end", "recorder": "log=no", "tracecontrol": "controlmode=static"}
    before |= {"querylog": "earthmodel=deri", "demandinterval": "reduceoption=default"}
    yield f"Set {before[name]} {value}"


def property_spellings(kind, name, value):
    new = f"New Capacitor.c bus1=end\nNew {kind}.x {ELEMENTS[kind]}"
    yield from (f"{new} {short}={value}" for short in abbreviations(name, PROPERTIES[kind]))
    edits = "~ ", "more ", "m ", "", "x.", f"{kind}.x.", f"Edit object={kind}.x ", f"BatchEdit {kind}.x$ "
    yield from (f"{new}\n{edit}{name.upper()}=({value})" for edit in edits)
    for choose in (f"Select {kind}.x", f"Set object={kind}.x"):
        yield f"{new}\nEdit Line.main length=2\n{choose}\n~ {name}={value}"
    yield f"{new}\nvar @value={value}\n~ '{name}' = @value"
    before = PROPERTIES[kind][PROPERTIES[kind].index(name) - 1]
    harmless = {"dblfile": "numbers.dbl", "userdata": "none", "usermodel": "none"}.get(before, "1")
    yield f"{new} {before}={harmless} {value}"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def own_folder(_):
    return os.listdir()  # noqa: PTH208


def try_both_ways(engine, tmp_path, spellings):
    """For each spelling: the error that hcopt gives, and what OpenDSS does with it as it stands."""
    for number, spelling in enumerate(spellings):
        folder = tmp_path / str(number)
        write(folder, b"\0" * 6 + b"\xf0\x3f" + b"\0" * 7 + b"\x40", "numbers.dbl")
        master = write(folder, SOLVED + spelling.replace("{folder}", folder.as_posix()) + "\nSolve\n")
        before, refusal = contents(folder), ""
        try:
            assert load(engine, master).notes
            assert engine.run(own_folder) == [], spelling
        except InputError as error:
            refusal = str(error)
        assert contents(folder) == before, spelling
        said = engine.run(unguarded, master)
        yield spelling, refusal, contents(folder) != before, said


@pytest.mark.parametrize("name", WRITING_COMMANDS)
def test_a_command_writes_and_runs_nothing(engine, tmp_path, name):
    spellings = command_spellings(name, WRITING_COMMANDS[name])
    for spelling, refusal, opendss_wrote, said in try_both_ways(engine, tmp_path, spellings):
        assert opendss_wrote, (spelling, said)
        assert (f"the command {name} is refused" in refusal) if name in policy.WHY_REFUSED else not refusal, spelling


@pytest.mark.parametrize("name", WRITING_OPTIONS)
def test_an_option_writes_nothing(engine, tmp_path, name):
    spellings = option_spellings(name, WRITING_OPTIONS[name])
    for spelling, refusal, opendss_wrote, said in try_both_ways(engine, tmp_path, spellings):
        assert opendss_wrote and not refusal, (spelling, said)


@pytest.mark.parametrize(("kind", "name", "value"), WRITING_PROPERTIES)
def test_a_property_writes_nothing(engine, tmp_path, kind, name, value):
    for spelling, refusal, opendss_wrote, said in try_both_ways(
        engine, tmp_path, property_spellings(kind, name, value)
    ):
        assert opendss_wrote and not refusal, (spelling, said)


@pytest.mark.parametrize(("kind", "name"), LIBRARIES)
def test_no_library_is_loaded(engine, tmp_path, kind, name):
    spellings = property_spellings(kind, name, "{folder}/absent.so")
    for spelling, refusal, _, said in try_both_ways(engine, tmp_path, spellings):
        assert f"the property {name} is refused: it loads a library" in refusal, spelling
        assert re.search('absent.so"? (Not Loaded|Load Library Failed)', said), (spelling, said)


def test_a_redirected_file_is_held_to_the_same_rules(tmp_path):
    write(tmp_path, "! nothing yet\nDOScmd echo harmless\n".encode("utf-16"), "deep/more.txt")
    with pytest.raises(InputError, match=r"more\.txt: line 2: the command doscmd is refused: it starts a program"):
        read_script(write(tmp_path, FEEDER + "red deep/more.txt"))


def engine_names(dss):
    executive, api = dss.Executive, dss._api_util
    schema = json.loads(api.ffi.string(api.lib_unpatched.DSS_ExtractSchema(api.ctx, False)))
    return (
        tuple(executive.Command(number + 1).lower() for number in range(executive.NumCommands())),
        tuple(executive.Option(number + 1).lower() for number in range(executive.NumOptions())),
        {kind["name"].lower(): {one["name"].lower(): one for one in kind["properties"]} for kind in schema["classes"]},
    )


def test_each_of_the_engines_names_is_known_and_has_one_rule(engine, tmp_path):
    commands, options, classes = engine.run(engine_names)
    assert (commands, options) == (COMMANDS, OPTIONS)
    translated = [*Translation(tmp_path)._handlers, "var", *policy.PLAIN_COMMANDS, *policy.SOLVING_COMMANDS]
    skipped = [*policy.SHOWING_COMMANDS, *policy.TIME_STEP_COMMANDS]
    assert sorted([*translated, *skipped, *policy.WHY_REFUSED]) == sorted(commands)
    own = ["mode", "type", "class", "element", "object", "datapath", "allowduplicates"]
    assert sorted([*own, *policy.CIRCUIT_OPTIONS, *policy.SNAPSHOT_OPTIONS, *policy.IDLE_OPTIONS]) == sorted(options)
    assert sorted([*PROPERTIES, *policy.IDLE_CLASSES, *policy.UNMODELLED_CLASSES]) == sorted(classes)
    assert {kind: tuple(classes[kind]) for kind in PROPERTIES} == PROPERTIES
    names_files = {name for kind in PROPERTIES for name, one in classes[kind].items() if "IsFilename" in one["flags"]}
    assert names_files == {*policy.FILE_PROPERTIES, *policy.LIBRARY_PROPERTIES}
