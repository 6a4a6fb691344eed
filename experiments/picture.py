"""Draw docs/result.png from a real result: `snd run dairy && python experiments/picture.py results/dairy`."""

import io
import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import snd_jax as snd
from snd_jax.report import decision, phrases, sweeps
from snd_jax.report.charts import panels

DPI = 130
MARGIN = 24  # pixels
WIDTH = 5.0  # inches, of the right column


def pixels(figure: Figure) -> Image.Image:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DPI)
    return Image.open(file).convert("RGB")


def heading(run: phrases.Run, width: int) -> Figure:
    figure = Figure(figsize=(width / DPI, 0.75))
    figure.text(0, 0.62, decision.headline(run), size=15, weight="bold", color=panels.INK)
    words = decision.verdict(run)
    figure.text(0, 0.22, words, size=10, color=panels.MUTED)
    return figure


def purchases(run: phrases.Run) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.4))
    rows = [("place", "sensor", "cost")]
    rows += [(row["at"], row["sensor"], phrases.money(row["cost"])) for row in run["contributions"]]
    for line, row in enumerate(rows):
        for x, side, text in zip((0.14, 0.48, 0.9), ("left", "left", "right"), row, strict=True):
            colour = panels.INK if line else panels.MUTED
            figure.text(x, 1 - (line + 1) / (len(rows) + 1.4), text, ha=side, size=10, color=colour)
    return figure


def main(folder: str) -> None:
    result = snd.load_result(folder)
    knee = sweeps.only_knee(result["runs"]) or 0
    run = result["runs"][knee]
    curve = snd.plots.sweep(result)
    curve.set_size_inches(WIDTH, 3.3)
    plant, upper, lower = map(pixels, (snd.plots.flowsheet(result, knee), purchases(run), curve))

    width, height = plant.width + MARGIN + upper.width, max(plant.height, upper.height + lower.height)
    title = pixels(heading(run, width))
    top, right = MARGIN + title.height, 2 * MARGIN + plant.width
    whole = Image.new("RGB", (width + 2 * MARGIN, top + height + MARGIN), "white")
    whole.paste(title, (MARGIN, MARGIN))
    whole.paste(plant, (MARGIN, top + (height - plant.height) // 2))
    whole.paste(upper, (right, top))
    whole.paste(lower, (right, top + upper.height))
    whole.quantize(128).save(Path(__file__).parents[1] / "docs" / "result.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1])
