"""The facts of a fit, laid out for people."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import short_labels
from hawkes_jax._utils.time_units import describe_length
from hawkes_jax.cli.report import log_rows
from hawkes_jax.cli.terminal import show_table, show_text
from hawkes_jax.inference.results import format_error, format_value

# The most streams, and the most links, that a table lists.
_MOST_ROWS = 25
_SIGNIFICANCE = 0.05


def show_fit(report: dict[str, Any]) -> None:
    """Print the report for people. Of many streams it lists the busiest."""
    show_table(f"Read {report['file']}", log_rows(report), numeric=False)
    arrivals, unit, streams = report["arrivals"], report["unit"], report["streams"]
    title = f"Arrivals: {arrivals['family']}, with time in {unit} (± one standard error)"
    show_table(title, _arrival_rows(report), numeric=False)
    if streams:
        names = short_labels(stream["name"] for stream in streams)
        busiest = np.sort(np.argsort([-x["events"] for x in streams], kind="stable")[:_MOST_ROWS])
        _show_streams(report, names, busiest)
        _show_links(arrivals, names, [stream["events"] for stream in streams])
        if streams[0]["service"]:
            rows = [
                row for k in busiest for row in _law_rows(names[k], streams[k]["service"], unit)
            ]
            show_table(f"Stays{_part(len(busiest), len(streams), 'busiest')}", rows, numeric=False)
    if service := report["service"]:
        title = f"Stays: {service['family']}, mean {_length(service['mean'], unit)}"
        if rows := [*_parameter_rows(service)]:
            show_table(title, rows, numeric=False)
        else:
            show_text(title)
            print()
    show_table("Fit", _quality_rows(report), numeric=False)
    for text in (_verdict(report), *(f"Note: {note}" for note in report["notes"])):
        show_text(text)


def _numbers(value: Any) -> np.ndarray:
    """Plain values as an array, with NaN for `None`."""
    return np.array(value, float)


def _length(value: float | None, unit: str) -> str:
    return "infinite" if value is None else describe_length(value, unit)


def _shown(value: float | None, digits: int = 3) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _p_value(value: float | None) -> str:
    return "< 1e-9" if value is not None and value < 1e-9 else _shown(value, 2)


def _part(shown: int, total: int, kind: str) -> str:
    return f", the {shown} {kind} of {total:,} (--json has all)" * (shown < total)


def _parameter_rows(part: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    for path, value in part["parameters"].items():
        yield (
            path,
            format_value(_numbers(value)),
            format_error(_numbers(part["standard_errors"][path])),
        )


def _arrival_rows(report: dict[str, Any]) -> list[tuple[str, ...]]:
    """The parameters, without those of single streams and links, which have their own tables."""
    arrivals = report["arrivals"]
    apart = ("baselines", "jumps", "branching_matrix") if report["streams"] else ()
    rows: list[tuple[str, ...]] = [
        row for row in _parameter_rows(arrivals) if not row[0].startswith(apart)
    ]
    if arrivals["period"] is not None:
        rows.append(("period", _length(arrivals["period"], report["unit"])))
    if arrivals["mean_mark"] is not None:
        rows.append(("mean mark", format_value(arrivals["mean_mark"])))
    return rows


def _law_rows(name: str, law: dict[str, Any], unit: str) -> Iterator[tuple[str, ...]]:
    head = name, law["family"], f"mean {_length(law['mean'], unit)}"
    for rank, row in enumerate([*_parameter_rows(law)] or [()]):
        yield *(("",) * len(head) if rank else head), *row


def _baseline(arrivals: dict[str, Any], position: int) -> str:
    """A stream's baseline and its error, or the range of its levels."""
    values, errors = arrivals["parameters"], arrivals["standard_errors"]
    if "baselines" not in values:
        levels = _numbers(values[f"baselines.{position}.levels"])
        return f"{levels.min():.3g} to {levels.max():.3g}"
    error = np.broadcast_to(_numbers(errors["baselines"]), len(values["baselines"]))[position]
    return f"{format_value(values['baselines'][position])} {format_error(error)}".strip()


def _show_streams(report: dict[str, Any], names: list[str], shown: np.ndarray) -> None:
    rows = [["", "events", "baseline", "residuals' distance", "p-value"]]
    for k in shown:
        stream = report["streams"][k]
        test, baseline = stream["residual_test"], _baseline(report["arrivals"], k)
        cells = _shown(test["statistic"]), _p_value(test["p_value"])
        rows.append([names[k], f"{stream['events']:,}", baseline, *cells])
    show_table(f"Streams{_part(len(shown), len(names), 'busiest')}", rows)


def _show_links(arrivals: dict[str, Any], names: list[str], events: list[int]) -> None:
    """The links that are not zero, by the arrivals that they account for.

    By size alone, the poorly known links from rare streams would come first.
    """
    values, errors = arrivals["parameters"], arrivals["standard_errors"]
    matrix, jumps = _numbers(values["branching_matrix"]), _numbers(values["jumps"])
    matrix_errors = np.broadcast_to(_numbers(errors["branching_matrix"]), matrix.shape)
    jump_errors = np.broadcast_to(_numbers(errors["jumps"]), jumps.shape)
    links = int(np.count_nonzero(matrix))
    if not links:
        show_text("No stream excites any: every jump is exactly 0.")
        print()
        return
    flows = matrix * np.maximum(events, 1)
    order = np.argsort(-flows, axis=None, kind="stable")[: min(links, _MOST_ROWS)]
    rows = [["from", "to", "sets off", "", "jump", "", "accounts for"]]
    for i, j in zip(*np.unravel_index(order, matrix.shape), strict=True):
        strength = format_value(matrix[i, j], 3), format_error(matrix_errors[i, j])
        jump = format_value(jumps[..., i, j], 3), format_error(jump_errors[..., i, j])
        rows.append([names[j], names[i], *strength, *jump, f"{flows[i, j]:,.0f}"])
    zeros = matrix.size - links
    title = f"Links{_part(len(order), links, 'busiest')}"
    title += f"; the other {zeros:,} {'is' if zeros == 1 else 'are'} exactly 0" * (zeros > 0)
    show_table(title, rows, numeric=False)


def _quality_rows(report: dict[str, Any]) -> list[tuple[str, ...]]:
    test, rows = report["residual_test"], []
    if report["log_likelihood"] is not None:
        rows += [("log-likelihood", f"{report['log_likelihood']:,.2f}")]
        rows += [("AIC", f"{report['aic']:,.2f}")]
    if report["penalty"] is not None:
        rows.append(("penalty", _shown(report["penalty"])))
    rows.append(("converged", "yes" if report["converged"] else "NO"))
    for label, value, chance in (
        ("residuals' Kolmogorov-Smirnov distance", test["statistic"], test["p_value"]),
        ("residuals' serial correlation", test["serial_correlation"], test["serial_p_value"]),
    ):
        rows.append((label, _shown(value), f"p-value {_p_value(chance)}" * (chance is not None)))
    return rows


def _is_rejected(test: dict[str, Any], name: str = "p_value", tests: int = 1) -> bool:
    """Whether one of so many tests rejects, with Bonferroni's correction."""
    return test[name] is not None and test[name] < _SIGNIFICANCE / tests


def _verdict(report: dict[str, Any]) -> str:
    test = report["residual_test"]
    if any(_is_rejected(test, name, 2) for name in ("p_value", "serial_p_value")):
        verdict = "The residuals reject this model of the arrivals at the 5 % level."
    else:
        verdict = "The residuals do not reject this model of the arrivals at the 5 % level."
    if streams := report["streams"]:
        count = sum(_is_rejected(stream["residual_test"]) for stream in streams)
        verdict += (
            f" Stream by stream, their distance rejects it in {count:,} of {len(streams):,}; for a "
            "true model that would be up to one in twenty."
        )
    return verdict
