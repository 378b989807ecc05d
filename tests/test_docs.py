"""The manual's examples run, and what it points to exists."""

import inspect
import json
import pkgutil
import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from phases.unbalanced import TWO_LATERALS

import hcopt
from hcopt import readers
from hcopt.cli import main
from hcopt.readers import read_plan

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PUBLIC = {name: getattr(hcopt, name) for name in hcopt.__all__}
PUBLIC |= {"readers.read_study": readers.read_study, "readers.write_study": readers.write_study}
NUMBER = re.compile(r"\d+\.\d+")
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
SMALL_BUDGETS = {  # of two flags with one name, the later counts
    "screen": "--max-evaluations 20",
    "compare": "--max-evaluations 20",
    "certify": "--max-evaluations 20 --time-limit 2",
    "fine-tune": "--max-evaluations 20",
    "batch": "--max-evaluations 5 --workers 1",
    "bench": "--time-limit 1 --seeds 1 --methods as-built",
}


def examples(page):
    """Each one's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def grid_json():
    net = pandapower.networks.case33bw()
    net.bus.loc[24, "name"] = "Market square"
    return pp.to_json(net)


@pytest.fixture
def a_readers_files(grid_json, tmp_path, monkeypatch):
    """What the manual takes its reader to have."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    hours = pd.date_range("2023-06-01", periods=72, freq="h")
    Path("grid.json").write_text(grid_json)
    Path("Master.dss").write_text(TWO_LATERALS)
    Path("day.csv").write_text("time,load,pv\n00:00,0.5,0\n12:00,0.3,1\n")
    pd.DataFrame({"time": hours[24:48], "load": 0.3}).to_csv("load.csv", index=False)
    pd.DataFrame({"time": hours[24:48], "load": 0.3, "pv": 0.5}).to_csv("dated.csv", index=False)
    Path("pvgis.csv").write_text(
        "Latitude (decimal degrees):\t38.0\nLongitude (decimal degrees):\t23.7\nRadiation database:\tPVGIS-SARAH3\n"
        "Nominal power of the PV system (c-Si) (kWp):\t1.0\ntime,P\n"
        + "".join(f"{hour:%Y%m%d:%H}10,{800 * (hour.hour == 10)}\n" for hour in hours)
    )
    log = [(station, hours[32], hours[38], 9000, 11000) for station in ("CCS1", "CCS2")]
    pd.DataFrame(log, columns=["CCS", "Arrival", "Departure", "Energy (Wh)", "Pmax (W)"]).to_excel(
        "log.xlsx", index=False
    )


def run_shell(text):
    for line in text.replace("\\\n", " ").replace("&&", "\n").splitlines():
        match shlex.split(line, comments=True):
            case ["hcopt", command, *words]:
                if "study.toml" in words and command != "init" and not Path("study.toml").exists():
                    hcopt.init("grid.json", "study.toml")
                assert main([command, *words, *SMALL_BUDGETS.get(command, "").split()]) == 0, line
            case ["pip", "install", *_]:  # `.ci/run` installs
                extras = {name for names in re.findall(r"\[(.*?)\]", line) for name in names.split(",")}
                assert extras <= EXTRAS.keys(), line
                if "train" in extras:
                    pytest.importorskip("torch")
            case ["python", "-m", module, *_]:  # a benchmark or a training takes minutes, even at its smallest
                assert (ROOT / f"{module.replace('.', '/')}.py").is_file(), line
            case ["python", script, *_]:
                assert (ROOT / script).is_file(), line
            case words:
                assert words[:1] in ([], ["pytest"], ["mkdocs"], ["pre-commit"]), f"no test for: {line}"


def run_python(text):
    if named := re.match(r"# (\w+\.py)\n", text):
        Path(named[1]).write_text(text)
    exec(text, {})


def read_toml(text):
    """A part of a study is given a network, and a day with dates."""
    if "network" not in (keys := tomllib.loads(text)):
        text = f'network = "grid.json"\n{text}' + ("" if "profiles" in keys else '[profiles]\nfile = "dated.csv"\n')
    Path("example.toml").write_text(text)
    hcopt.load_study("example.toml")


def read_json(text):
    """A plan, for a study of its shape."""
    Path("car.csv").write_text("bus,arrival,departure,energy_kwh,max_kw\n7,12:00,13:00,7,7\n")
    settings = {
        "profiles": {"periods": [{"time": "12:00", "load": 0.3, "pv": 1.0}]},
        "pv": {"sites": {7: 3.0}},
        "storage": [{"bus": 7, "power_mw": 0.2, "energy_mwh": 1.0}],
        "ev": {"sessions": "car.csv"},
    }
    plan = json.loads(text)
    assert read_plan(plan, hcopt.load_study("grid.json", settings)).total_mw == plan["total_mw"]


@pytest.mark.usefixtures("a_readers_files")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=lambda page: page.name
)
def test_the_examples_run_in_their_order(page, capsys):
    runners = {"sh": run_shell, "python": run_python, "toml": read_toml, "json": read_json}
    for language, text in examples(page):
        if language != "text":  # output, or a formula
            runners[language](text)
    assert "| 0/1" not in capsys.readouterr().out, "a bench refused a plan"


def test_the_tutorial_shows_its_real_files_and_output(tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(TUTORIAL.with_suffix(""), tmp_path / "tutorial")
    monkeypatch.chdir(folder)
    actual = "\n".join(path.read_text() for path in folder.iterdir())  # before any command, a file is shown
    for language, text in examples(TUTORIAL):
        if language == "sh":
            assert main(shlex.split(text)[1:]) == 0, text
            actual = capsys.readouterr().out
        elif language == "toml":
            assert text == Path("millbrook.toml").read_text()
        else:
            assert [line for line in text.splitlines() if line != "..." and not is_among(line, actual)] == []


def is_among(shown, text):
    """Whether the text has this line, but for its figures' last digits."""
    figures = pytest.approx([float(number) for number in NUMBER.findall(shown)], rel=1e-3, abs=0.01)
    return any(
        NUMBER.split(line) == NUMBER.split(shown) and [float(number) for number in NUMBER.findall(line)] == figures
        for line in text.splitlines()
    )


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: hcopt\.(.+)", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_gives_each_parameter(name):
    public = PUBLIC[name]
    assert not public.__doc__.startswith(f"{name}("), "a dataclass with no docstring has its signature for one"
    members = [each for key, each in vars(public).items() if key[0] != "_"] if inspect.isclass(public) else [public]
    for function in filter(inspect.isfunction, members):
        given = re.findall(r"^    (\w+): \S", (inspect.getdoc(function) or "").partition("Args:")[2], re.MULTILINE)
        assert given == [key for key in inspect.signature(function).parameters if key != "self"], function


def test_the_code_that_stands_for_the_papers_equations_exists():
    table = (ROOT / "docs" / "model.md").read_text().partition("| in the MISOCP |")[2]
    rows = [line.split("|") for line in table.splitlines() if "`" in line]
    assert len(rows) > 10
    for *_, screen, misocp, _ in rows:
        for package, cell in ("hcopt", screen), ("hcopt.certification.misocp.model", misocp):
            assert all(pkgutil.resolve_name(f"{package}.{name}") for name in re.findall(r"`(.+?)`", cell))


def test_the_files_that_a_new_reader_touches_exist():
    paths = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "extending-readers.md").read_text())
    assert paths and [path for path in paths if not (ROOT / "hcopt" / "readers" / path).is_file()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
