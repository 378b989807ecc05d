# The public names. Type checkers read this file, and so does `__init__.py`, which makes `__all__` of it.

from .api.apply_plan import apply_plan as apply_plan
from .api.batch import batch as batch
from .api.bench import bench as bench
from .api.capacity_map import CapacityMap as CapacityMap
from .api.capacity_map import capacity_map as capacity_map
from .api.certify import certify as certify
from .api.certify import write_model as write_model
from .api.compare import Scenario as Scenario
from .api.compare import compare as compare
from .api.fine_tune import FineTuning as FineTuning
from .api.fine_tune import fine_tune as fine_tune
from .api.hourly_map import HourlyMap as HourlyMap
from .api.hourly_map import hourly_map as hourly_map
from .api.init import init as init
from .api.inputs import load_study as load_study
from .api.inspect import Inspection as Inspection
from .api.inspect import inspect as inspect
from .api.pages import write_comparison as write_comparison
from .api.pages import write_report as write_report
from .api.sample import Sample as Sample
from .api.sample import sample as sample
from .api.screen import screen as screen
from .api.verify import Verification as Verification
from .api.verify import verify as verify
from .batching.summary import BatchResult as BatchResult
from .benching.results import Bench as Bench
from .benching.runs import BenchRun as BenchRun
from .errors import InputError as InputError
from .errors import NoPlanError as NoPlanError
from .report.text import describe as describe
from .screening.capacity_map import BusCapacity as BusCapacity
from .study import Plan as Plan
from .study import Study as Study
from .study.feeder_study import FeederStudy as FeederStudy
from .verification import Breach as Breach

__version__: str
