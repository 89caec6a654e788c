"""Markdown tables from the runs' counts. A figure in brackets is a Monte Carlo standard error."""

import numpy as np
import pandas as pd

from benchmarks.calibration.regimes import COX, LOSSES, REGIMES

BAND = (0.93, 0.97)


def pooled_share(covered, terms):
    """The share over all runs, and its standard error with each run as one cluster."""
    covered, terms = np.asarray(covered, float), np.asarray(terms, float)
    if terms.sum() == 0 or len(terms) < 2:
        return np.nan, np.nan
    share = covered.sum() / terms.sum()
    return share, np.std(covered - share * terms, ddof=1) * np.sqrt(len(terms)) / terms.sum()


def summarise(results):
    frame = pd.DataFrame(results)
    frame["regime"] = pd.Categorical(frame["regime"], list(REGIMES))
    frame["loss"] = pd.Categorical(frame["loss"], LOSSES + COX)
    default, paper, hidimstat, lasso = (
        frame[frame["method"] == method] for method in ("default", "paper", "hidimstat", "lasso")
    )
    limited = [
        {"Policy": name} | row
        for name in ("no-pool", "limit-66", "limit-33")
        for row in _rows(frame[frame["method"] == name], lambda runs: _limited(runs, default))
    ]
    tables = {
        "The default method": _rows(default, lambda runs: _coverage(runs) | _discoveries(runs)),
        "With no pool, and a limit on the working set": limited,
        "The paper's method": _rows(paper, _coverage),
        "Width against hidimstat": _rows(hidimstat, lambda runs: _widths(runs, default)),
        "Error against the pooled lasso": _rows(lasso, lambda runs: _errors(runs, default)),
    }
    return "\n\n".join(f"### {title}\n\n{markdown(rows)}" for title, rows in tables.items() if rows)


def _rows(frame, figures):
    groups = frame.groupby(["regime", "loss"], observed=True)
    return [{"Regime": regime, "Loss": loss} | figures(runs) for (regime, loss), runs in groups]


def _percent(runs, kind):
    """A figure outside the band is in bold. Nothing is promised for selected terms."""
    valid = runs[runs["valid"]]
    if valid.empty:
        return "-"
    share, error = pooled_share(valid[f"{kind}_covered"], valid[f"{kind}_terms"])
    if np.isnan(share):
        return "-"
    mark = "" if kind.startswith("select") or BAND[0] <= round(share, 3) <= BAND[1] else "**"
    return f"{mark}{100 * share:.1f}{mark} ({100 * error:.1f})"


def _coverage(runs):
    warned = runs["warnings"].map(lambda texts: any("interval" in text for text in texts))
    return {
        "Runs": len(runs),
        "Zero": _percent(runs, "zero"),
        "Non-zero": _percent(runs, "nonzero"),
        "Selected": _percent(runs, "selected"),
        **({"Selective": _percent(runs, "selective")} if "selective_terms" in runs else {}),
        "Warned": f"{100 * warned.mean():.0f}",
        "No answer": int((~runs["valid"]).sum()),
    }


def _mean(values, digits):
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def _discoveries(runs):
    above, below = (
        100 * runs[key].sum() / runs["zero_terms"].sum() for key in ("null_above", "null_below")
    )
    power = 100 * runs["power"].mean()
    sides = {
        "Zeros with p < 0.05: above, below": f"{above:.1f}, {below:.1f}",
        "Power": f"{power:.0f}",
    }
    return sides | {
        f"{label} error, power": f"{100 * runs[f'{name}_error'].mean():.{digits}f}, "
        f"{100 * runs[f'{name}_power'].mean():.0f}"
        for label, name, digits in (("Holm", "holm", 0), ("BH", "bh", 1))
    }


def _limited(runs, default):
    both = _paired(runs, default)
    ratio, error = pooled_share(both["error"], both["error_ours"])
    stopped = runs["warnings"].map(lambda texts: any("working set stopped" in t for t in texts))
    return {
        "Runs": len(runs),
        "Zero": _percent(runs, "zero"),
        "Non-zero": _percent(runs, "nonzero"),
        "ℓ2 error over the unrestricted fit's": f"{ratio:.2f} ({error:.2f})",
        "Limit bound": f"{100 * stopped.mean():.0f}",
        "Exchanges": f"{runs['rounds'].median():.0f}",
    }


def _paired(runs, default):
    return runs.merge(default, on=["regime", "loss", "seed"], suffixes=("", "_ours"))


def _widths(runs, default):
    both = _paired(runs, default)
    return {
        "Runs": len(runs),
        "hidimstat: zero": _percent(runs, "zero"),
        "hidimstat: non-zero": _percent(runs, "nonzero"),
        "Our median width over hidimstat's": _mean(both["width_ours"] / both["width"], 2),
    }


def _errors(runs, default):
    both = _paired(runs, default)
    row = {"Runs": len(both)}
    for label, name in (("ℓ2 error", "error"), ("Prediction error", "prediction_error")):
        ours, theirs = both[f"{name}_ours"], both[name]
        ratio, error = pooled_share(ours, theirs)
        row[f"{label}: ours / lasso"] = (
            f"{ours.mean():.3g} / {theirs.mean():.3g} = {ratio:.2f} ({error:.2f})"
        )
    false = both["false_selected_ours"].mean(), both["false_selected"].mean()
    return row | {"False selected: ours, lasso": "{:.1f}, {:.1f}".format(*false)}


def markdown(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
