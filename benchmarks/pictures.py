"""The manual's plot of what an error costs."""

from pathlib import Path

import matplotlib.pyplot as plt

from .running import Row

MARKERS = "osD^vx"


def cost_of_an_error(rows: list[Row], path: Path) -> None:
    """Draw the rows of `accuracy`: each method's unknowns against the error that they reach."""
    cases = list(dict.fromkeys((row["problem"], row["P"]) for row in rows))
    methods = [key for key in rows[0] if key not in ("problem", "P", "target")]
    figure, panels = plt.subplots(
        1, len(cases), figsize=(12, 3.4), sharey=True, layout="constrained"
    )
    for axes, case in zip(panels, cases, strict=True):
        own = [r for r in rows if (r["problem"], r["P"]) == case and r["target"][:7] == "error 1"]
        for method, marker in zip(methods, MARKERS, strict=True):
            reached = [row for row in own if row[method] != "–"]
            errors = [float(row["target"].split()[1]) for row in reached]
            unknowns = [int(row[method].split()[0]) for row in reached]
            axes.loglog(errors, unknowns, marker=marker, fillstyle="none", label=method)
        axes.set(title="{}, P{}".format(*case), xlabel="error", xlim=(2e-2, 5e-7))
    panels[0].set(ylabel="unknowns")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=80)
