"""What a study was read from, so that it can be written again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hcopt.readers.document import Document, change_paths, copy_keys
from hcopt.readers.findings import Findings
from hcopt.readers.networks.loading import is_net, load_net
from hcopt.readers.settings import Settings
from hcopt.study import Fleet, Horizon, Network, OwnLimits, Site, TapChanger
from hcopt.study.feeder import Feeder


@dataclass(frozen=True, eq=False)
class Origin:
    """What a study was read from, with absolute paths, and the parts that only those inputs can give again."""

    keys: dict[str, Any]
    network: Network | Feeder
    horizon: Horizon
    sites: tuple[Site, ...]
    fleet: Fleet
    own_limits: tuple[OwnLimits, OwnLimits]  # in the normal state, and after a fault
    tap_changers: tuple[TapChanger, ...]


def lasting_keys(document: Document, keys: Settings) -> dict[str, Any]:
    """Safe from a later change of the working folder, or of the caller's net and tables."""
    lasting = copy_keys(keys.model_dump(exclude_unset=True, exclude={"network"}, warnings=False))
    lasting["network"] = load_net(keys.network, Findings(document.file)) if is_net(keys.network) else keys.network
    change_paths(lasting, lambda path: str(Path(path).resolve()))
    return lasting
