import pandapower as pp
import pytest
from feeders import feeder

import hcopt
from hcopt.cli import main


@pytest.fixture
def net():
    return feeder((0, 1, 1 + 1j, 9), (1, 2, 1 + 1j, 9), loads={2: 1.0})


def test_the_study_has_the_defaults_and_finds_its_network_from_anywhere(net, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(net, "net.json")
    assert main(["init", "net.json", "--out", "deep/down/study.toml"]) == 0
    monkeypatch.chdir("deep")
    study = hcopt.load_study("down/study.toml")
    assert vars(study.limits) == {"vm_min_pu": 0.95, "vm_max_pu": 1.05, "loading_percent": 100}
    assert (study.faults.limits.vm_min_pu, study.faults.limits.vm_max_pu) == (0.9, 1.1)
    assert (study.horizon.pv.tolist(), [site.bus for site in study.sites]) == ([1, 0], [2])


def test_a_net_in_memory_is_saved_beside_its_study(net, tmp_path):
    hcopt.init(net, tmp_path / "study.toml")
    assert len(hcopt.load_study(tmp_path / "study.toml").network.branches) == 2


def test_a_study_is_overwritten_only_when_that_is_asked_for(net, tmp_path, capsys):
    pp.to_json(net, tmp_path / "net.json")
    (study := tmp_path / "study.toml").write_text("# a week's work")
    command = ["init", str(tmp_path / "net.json"), "--out", str(study)]
    assert main(command) == 2
    assert "exists already" in capsys.readouterr().err
    assert main(["init", str(tmp_path / "missing.json"), *command[2:], "--overwrite"]) == 2
    assert study.read_text() == "# a week's work"
    assert main([*command, "--overwrite"]) == 0
    assert 'network = "net.json"' in study.read_text()


def test_a_name_that_would_be_read_as_a_network_is_refused(net, tmp_path):
    with pytest.raises(hcopt.InputError, match=r"must end in \.toml"):
        hcopt.init(net, tmp_path / "study.json")
    assert not list(tmp_path.iterdir())
