"""The page's sections, in order. Each draws its figure and says what it shows, or says why it cannot."""

from collections.abc import Callable, Collection, Iterator

from dmacal.jobs.reporting import of_data, of_field, of_model
from dmacal.jobs.reporting.content import Content, Section
from dmacal.jobs.reporting.sources import Sources

# By the name of the section's anchor and of its figure's files.
SECTIONS: dict[str, tuple[str, Callable[[Sources], Section]]] = {
    "sequence": ("Configuration sequence", of_data.sequence),
    "sanity": ("Sanity metrics", of_data.sanity),
    "effects": ("Each element's effect", of_data.effects),
    "ports": ("Port errors", of_model.ports),
    "matrix": ("Proxy matrix", of_model.matrix),
    "predictions": ("Predicted against measured", of_model.predictions),
    "band": ("Across the band", of_model.band),
    "ablation": ("Ablations", of_data.ablation),
    "focusing": ("Focusing", of_data.focusing),
    "patterns": ("Radiation patterns", of_field.patterns),
    "places": ("Where the elements radiate", of_field.places),
    "history": ("Fit history", of_model.history),
    "stability": ("Bench stability", of_data.stability),
}
# When a run can draw each: the last ones read its focusing experiment.
SETTLED_BY_THE_DATA: tuple[str, ...] = ("sequence", "sanity", "effects")
SETTLED_BY_THE_FIT = tuple(name for name in SECTIONS if name not in (*SETTLED_BY_THE_DATA, "focusing", "patterns"))


def sections(sources: Sources, only: Collection[str] | None = None) -> Iterator[tuple[str, str, Content | str]]:
    """Each section's name, title, and content or the reason that it has none."""
    for name, (title, make) in SECTIONS.items():
        wanted = (only is None or name in only) and (sources.model or sources.data or name == "ablation")
        if wanted and (content := make(sources)) is not None:
            yield name, title, content
