"""What a user starts. Each command is a function here.

The names here are public, and keep working in later releases. Its modules are not.
"""

from typing import TYPE_CHECKING

from dmacal.core.base.lazy import lazy_exports

if TYPE_CHECKING:
    from dmacal.jobs.ablation.ablate import ablate as ablate
    from dmacal.jobs.acquisition.acquire import acquire as acquire
    from dmacal.jobs.beams.apply import apply as apply
    from dmacal.jobs.beams.beamform import beamform as beamform
    from dmacal.jobs.beams.codebook import make_codebook as make_codebook
    from dmacal.jobs.beams.experiment import run_experiment as run_experiment
    from dmacal.jobs.beams.pattern import pattern as pattern
    from dmacal.jobs.bench.doctor import doctor as doctor
    from dmacal.jobs.bench.init import init as init
    from dmacal.jobs.bench.simulate import simulate as simulate
    from dmacal.jobs.calibrate.check import check as check
    from dmacal.jobs.calibrate.compare import compare as compare
    from dmacal.jobs.calibrate.fit import fit as fit
    from dmacal.jobs.calibrate.predict import predict as predict
    from dmacal.jobs.calibrate.promote import promote as promote
    from dmacal.jobs.calibrate.refresh import refresh as refresh
    from dmacal.jobs.calibrate.score import score as score
    from dmacal.jobs.calibrate.terminate import terminate as terminate
    from dmacal.jobs.cluster.node import node as node
    from dmacal.jobs.end_to_end.run import run as run
    from dmacal.jobs.end_to_end.status import status as status
    from dmacal.jobs.files.export import export as export
    from dmacal.jobs.files.firmware import firmware as firmware
    from dmacal.jobs.files.import_data import import_data as import_data
    from dmacal.jobs.files.loading import load_data as load_data
    from dmacal.jobs.files.loading import load_model as load_model
    from dmacal.jobs.reporting.figures import beam_figure as beam_figure
    from dmacal.jobs.reporting.figures import report_figures as report_figures
    from dmacal.jobs.reporting.report import report as report
    from dmacal.jobs.sensing.image import image as image
    from dmacal.jobs.sensing.locate import locate as locate
    from dmacal.jobs.sensing.sequence import sequence as sequence
    from dmacal.jobs.tracking.models import list_models as list_models
    from dmacal.jobs.tracking.models import rollback as rollback
    from dmacal.jobs.tracking.sync import sync as sync
    from dmacal.jobs.tracking.ui import ui as ui

_MODULES = {
    "ablate": "ablation.ablate",
    "acquire": "acquisition.acquire",
    "apply": "beams.apply",
    "beam_figure": "reporting.figures",
    "beamform": "beams.beamform",
    "check": "calibrate.check",
    "compare": "calibrate.compare",
    "doctor": "bench.doctor",
    "export": "files.export",
    "firmware": "files.firmware",
    "fit": "calibrate.fit",
    "image": "sensing.image",
    "import_data": "files.import_data",
    "init": "bench.init",
    "list_models": "tracking.models",
    "load_data": "files.loading",
    "load_model": "files.loading",
    "locate": "sensing.locate",
    "make_codebook": "beams.codebook",
    "node": "cluster.node",
    "pattern": "beams.pattern",
    "predict": "calibrate.predict",
    "promote": "calibrate.promote",
    "refresh": "calibrate.refresh",
    "report": "reporting.report",
    "report_figures": "reporting.figures",
    "rollback": "tracking.models",
    "run": "end_to_end.run",
    "run_experiment": "beams.experiment",
    "score": "calibrate.score",
    "sequence": "sensing.sequence",
    "simulate": "bench.simulate",
    "status": "end_to_end.status",
    "sync": "tracking.sync",
    "terminate": "calibrate.terminate",
    "ui": "tracking.ui",
}
__all__ = list(_MODULES)
__getattr__, __dir__ = lazy_exports(__name__, _MODULES)
