"""`report.md` and its figures."""

from pathlib import Path

from dissd.reproduce.claims import claims_text
from dissd.reproduce.figures import TITLES, draw_figure
from dissd.reproduce.measured import Measured
from dissd.reproduce.plan import FIGURES, ames_in
from dissd.reproduce.runs import FIRST_SEED
from dissd.reproduce.store import Store
from dissd.reproduce.tables import tables_text
from dissd.support.files import write_atomically


def write_page(store: Store, folder: Path, ames: str | None) -> list[Path]:
    """Report every run in the store, whichever command made it."""
    measured, ames = Measured(store.outcomes), ames or ames_in(store.outcomes)
    images = {name: image for name in FIGURES if (image := draw_figure(name, measured, ames))}
    sections = {
        "The paper's tables": tables_text(measured),
        "The paper's figures": [f"![{TITLES[name]}](figures/{name}.png)" for name in images],
        "The paper's claims": claims_text(measured, ames),
    }
    text = [
        "# The paper's experiments",
        f"Measured by dissd {' and '.join(sorted(store.releases))}, on seeds from {FIRST_SEED:,}. "
        "Published figures are from Tu, Liu, Mao and Xu, *Distributed Semi-Supervised Sparse "
        "Statistical Inference*.",
    ]
    for title, paragraphs in sections.items():
        text += [f"## {title}", *paragraphs] if paragraphs else []
    files: dict[Path, str | bytes] = {folder / "report.md": "\n\n".join(text) + "\n"}
    files |= {folder / "figures" / f"{name}.png": image for name, image in images.items()}
    write_atomically(files)
    return list(files)
