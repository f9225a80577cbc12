"""Where the results go: pictures, their numbers, the verdicts and the progress."""

import csv
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, SupportsFloat

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Claim:
    """A claim of the paper, the figure measured for it, and whether that bears it out."""

    text: str
    measure: str
    value: float
    confirmed: bool

    def row(self) -> dict[str, Any]:
        verdict = "confirmed" if self.confirmed else "NOT CONFIRMED"
        return {
            "claim": self.text,
            "measure": self.measure,
            "value": self.value,
            "verdict": verdict,
        }


class Output:
    """A folder of results."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self._start = folder, time.monotonic()
        self.claims: list[Claim] = []

    def progress(self, message: str) -> None:
        print(f"[{time.monotonic() - self._start:4.0f} s] {message}", flush=True)

    def table(self, name: str, rows: list[dict[str, Any]]) -> None:
        with open(self.folder / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)

    def figure(self, name: str, figure: Figure, columns: dict[str, Any]) -> None:
        """Save a picture, and the columns of numbers that it shows."""
        figure.savefig(self.folder / f"{name}.png", dpi=80)
        plt.close(figure)
        rows = zip(*columns.values(), strict=True)
        self.table(name, [dict(zip(columns, row, strict=True)) for row in rows])

    def claim(self, text: str, measure: str, value: SupportsFloat, confirmed: object) -> None:
        self.claims.append(Claim(text, measure, float(value), bool(confirmed)))
