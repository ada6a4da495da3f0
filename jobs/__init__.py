"""What a user starts. Each command is a function here.

The names here are public, and keep working in later releases. Its modules are not.
"""

from typing import TYPE_CHECKING

from dmacal.core.lazy import lazy_exports

if TYPE_CHECKING:
    from dmacal.jobs.ablation import ablate as ablate
    from dmacal.jobs.acquisition import acquire as acquire
    from dmacal.jobs.applying import apply as apply
    from dmacal.jobs.beams import beamform as beamform
    from dmacal.jobs.calibration import fit as fit
    from dmacal.jobs.calibration import refresh as refresh
    from dmacal.jobs.checking import check as check
    from dmacal.jobs.codebook import make_codebook as make_codebook
    from dmacal.jobs.diagnosis import doctor as doctor
    from dmacal.jobs.experiment import run_experiment as run_experiment
    from dmacal.jobs.exporting import export as export
    from dmacal.jobs.importing import import_data as import_data
    from dmacal.jobs.loading import load_data as load_data
    from dmacal.jobs.loading import load_model as load_model
    from dmacal.jobs.main_job import run as run
    from dmacal.jobs.registry import list_models as list_models
    from dmacal.jobs.registry import promote as promote
    from dmacal.jobs.registry import rollback as rollback
    from dmacal.jobs.reporting.page import report as report
    from dmacal.jobs.scoring import predict as predict
    from dmacal.jobs.scoring import score as score
    from dmacal.jobs.simulation import init as init
    from dmacal.jobs.simulation import simulate as simulate
    from dmacal.jobs.termination import terminate as terminate
    from dmacal.jobs.tracking import sync as sync

_MODULES = {
    "ablate": "ablation",
    "acquire": "acquisition",
    "apply": "applying",
    "beamform": "beams",
    "check": "checking",
    "doctor": "diagnosis",
    "export": "exporting",
    "fit": "calibration",
    "import_data": "importing",
    "init": "simulation",
    "list_models": "registry",
    "load_data": "loading",
    "load_model": "loading",
    "make_codebook": "codebook",
    "predict": "scoring",
    "promote": "registry",
    "refresh": "calibration",
    "report": "reporting.page",
    "rollback": "registry",
    "run": "main_job",
    "run_experiment": "experiment",
    "score": "scoring",
    "simulate": "simulation",
    "sync": "tracking",
    "terminate": "termination",
}
__all__ = list(_MODULES)
__getattr__ = lazy_exports(__name__, _MODULES)
