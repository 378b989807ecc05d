"""A private pandapower net from whatever names or holds a network.

Importing this does not import pandapower, which a network from the cache never needs.
"""

import copy
import inspect
import os
import random
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from hcopt.readers.findings import Findings, foreign_code, quoted, refusal, suggestion
from hcopt.readers.text import decode, read_bytes
from hcopt.readers.workbook import is_workbook

FORMATS = "pandapower JSON or Excel, a MATPOWER .m file, an OpenDSS .dss file, pandapower:NAME or simbench:CODE"


class NetworkFile(NamedTuple):
    content: bytes
    suffix: str  # in lower case


def is_net(source: Any) -> bool:
    """Whether it is a pandapower net. There can be none before pandapower is imported."""
    return isinstance(source, getattr(sys.modules.get("pandapower.auxiliary"), "pandapowerNet", ()))


def is_named_network(source: Any) -> bool:
    return isinstance(source, str) and source.startswith(("pandapower:", "simbench:"))


def network_label(source: Any) -> str:
    """What a problem with this network is said to be in."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "network"


def open_source(source: Any) -> Any:
    """A path becomes a `NetworkFile`. A net, or a network's name, stays as it is."""
    if is_net(source) or is_named_network(source):
        return source
    if not isinstance(source, str | os.PathLike) or not str(source).strip():
        raise refusal("", "network", f"must be {FORMATS}, not {quoted(source)}")
    return NetworkFile(read_bytes(Path(source)), Path(source).suffix.lower())


def load_net(source: Any, findings: Findings) -> Any:
    """A net that nobody else holds, from what `open_source` gave."""
    if isinstance(source, NetworkFile):
        return _file_net(source, findings)
    if is_net(source):
        with foreign_code(findings.file, "the net cannot be copied"):
            return copy.deepcopy(source)
    library, _, name = source.partition(":")
    return _pandapower_net(name) if library == "pandapower" else _simbench_net(name)


def _file_net(file: NetworkFile, findings: Findings) -> Any:
    from hcopt.readers.networks.matpower import read_matpower
    from hcopt.readers.networks.stored import read_excel, read_json

    if file.suffix in (".p", ".pkl", ".pickle"):
        raise refusal(findings.file, "", "a pickle can run code, and is not read; save the net with pandapower.to_json")
    if file.suffix == ".mat":
        raise refusal(findings.file, "", "a .mat file is not read; save the case as .m with MATPOWER's savecase")
    if is_workbook(file.content):
        return read_excel(file.content, findings)
    text = decode(file.content, findings.file).text
    if file.suffix == ".m":
        return read_matpower(text, findings)
    if file.suffix != ".json" and not text.lstrip().startswith("{"):
        raise refusal(findings.file, "", f"is neither a study (.toml) nor a network: {FORMATS}")
    return read_json(text, findings)


def pandapower_makers() -> dict[str, Callable[[], Any]]:
    """The function for each `pandapower:NAME`."""
    import pandapower.networks

    return {name: maker for name, maker in vars(pandapower.networks).items() if _makes_a_net(maker)}


def _pandapower_net(name: str) -> Any:
    makers = pandapower_makers()
    if name not in makers:
        raise refusal(f"pandapower:{name}", "", f"pandapower has no such network{suggestion(name, makers, 0.5)}")
    state = random.getstate()
    random.seed(0)  # the Kerber networks draw their cable types
    try:
        with foreign_code(f"pandapower:{name}", "pandapower cannot make it"):
            net = makers[name]()
    finally:
        random.setstate(state)
    return net


def _makes_a_net(maker: Any) -> bool:
    return (
        inspect.isfunction(maker)
        and maker.__module__.startswith("pandapower.networks")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(maker).parameters.values()
        )
    )


def _simbench_net(code: str) -> Any:
    source = f"simbench:{code}"
    try:
        import simbench
    except ImportError:
        raise refusal(source, "", "needs the simbench package: pip install simbench") from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise refusal(source, "", f"SimBench has no such code{suggestion(code, codes)}")
    with foreign_code(source, "SimBench cannot make it"):
        return simbench.get_simbench_net(code)
