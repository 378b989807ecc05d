"""What a plan decides on besides its switches. Each kind of device is described once, for every model of it."""

from hcopt.devices.batteries import Batteries
from hcopt.devices.curtailment import Curtailment
from hcopt.devices.device import Device
from hcopt.devices.pv import Inverters
from hcopt.devices.vehicles import Vehicles

DEVICE_KINDS: list[type[Device]] = [Inverters, Batteries, Vehicles, Curtailment]
