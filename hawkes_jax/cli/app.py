"""The commands and their flags. JAX loads only once one runs, so that --help answers at once."""

import atexit
import gc
from pathlib import Path
from typing import Annotated

import typer

from hawkes_jax.cli.options import (
    Growth,
    Json,
    Levels,
    MeanStay,
    Plot,
    Reading,
    WholeWindow,
    option,
    with_reading,
)
from hawkes_jax.cli.terminal import mistakes_reported

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_LOG = (
    "A log with one row for each arrival: CSV or JSON, which may be compressed, Excel or Parquet."
)
_FAMILIES = (
    "exponential, lognormal, gamma, weibull, erlang, hyperexponential, coxian, deterministic"
)


@app.callback()
def commands() -> None:
    """From a log of arrivals and stays to how many will be in the system."""


@app.command()
@with_reading
def schedule(
    file: Annotated[Path, typer.Argument(help=_LOG)],
    *,
    reading: Reading,
    horizon: Annotated[
        str | None, option("How far ahead: 36h, 2w (a week, if the log is long enough).", "LENGTH")
    ] = None,
    step: Annotated[str | None, option("Length of a step: 15min, 1d (1h).", "LENGTH")] = None,
    level: Levels = None,
    service_level: Annotated[
        str | None, option("Give the servers that serve this share in time: 80%.", "SHARE")
    ] = None,
    within: Annotated[
        str | None, option("The longest wait that is in time: 20s (no wait).", "LENGTH")
    ] = None,
    patience: Annotated[
        str | None, option("Mean wait before giving up: 3min (nobody gives up).", "LENGTH")
    ] = None,
    growth: Growth = None,
    mean_stay: MeanStay = None,
    csv: Annotated[Path | None, option("Write a row for each step; - prints them.", "FILE")] = None,
    plot: Plot = None,
    save: Annotated[Path | None, option("Keep the model as of the log's end.", "FILE")] = None,
    json_output: Json = False,
) -> None:
    """Give the capacity, and the servers, for each hour of the week after the end of a log."""
    with mistakes_reported():
        from hawkes_jax.cli.schedule_command import Outputs, Question, run_schedule

        question = Question(
            horizon, step, level, service_level, within, patience, growth, mean_stay
        )
        run_schedule(file, reading, question, Outputs(csv, plot, save, json_output))


@app.command()
@with_reading
def plan(
    file: Annotated[Path, typer.Argument(help=_LOG)],
    *,
    reading: Reading,
    level: Levels = None,
    mean_stay: MeanStay = None,
    service: Annotated[
        str | None, option(f"Law of the stays: empirical (the default), {_FAMILIES}.", "LAW")
    ] = None,
    choose: Annotated[
        str | None, option("Use this candidate whichever wins, such as hawkes-daily.", "NAME")
    ] = None,
    growth: Growth = None,
    whole_window: WholeWindow = False,
    plot: Plot = None,
    save: Annotated[Path | None, option("Keep the model, for forecast.", "FILE")] = None,
    json_output: Json = False,
) -> None:
    """Backtest models on a log, and give the capacity that the best one calls for."""
    with mistakes_reported():
        from hawkes_jax.cli.plan_command import run_plan

        arguments = file, reading, level, mean_stay, service, choose, plot, save
        run_plan(*arguments, growth=growth, whole_window=whole_window, json_output=json_output)


@app.command()
@with_reading
def fit(
    file: Annotated[Path, typer.Argument(help=_LOG)],
    *,
    reading: Reading,
    family: Annotated[
        str | None,
        option("hawkes, sum-exp, power-law or multivariate (as the other flags imply).", "NAME"),
    ] = None,
    stream: Annotated[str | None, option("The labels of the streams.", "COLUMN")] = None,
    mark: Annotated[str | None, option("The sizes that multiply the jumps.", "COLUMN")] = None,
    components: Annotated[int | None, option("How many decays.", "NUMBER")] = None,
    penalty: Annotated[
        str | None, option("L1 penalty on the links. From about ten streams, pass auto.", "NUMBER")
    ] = None,
    period: Annotated[str | None, option("Fit a cycle of this length: 1d, 1w.", "LENGTH")] = None,
    bins: Annotated[int | None, option("Bins of the cycle (24; 168 in a week).", "NUMBER")] = None,
    cycle: Annotated[str | None, option("additive or multiplicative (additive).", "KIND")] = None,
    ties: Annotated[str, option("strict, or jitter to spread equal stamps.", "RULE")] = "strict",
    service: Annotated[
        str | None,
        option(f"Law of the stays (the best by BIC): {_FAMILIES}, empirical, none.", "LAW"),
    ] = None,
    phases: Annotated[int | None, option("How many phases that law has.", "NUMBER")] = None,
    whole_window: WholeWindow = False,
    plot: Plot = None,
    save: Annotated[Path | None, option("Keep the model, for forecast.", "FILE")] = None,
    json_output: Json = False,
) -> None:
    """Fit a model to a log, and give its parameters, their errors and the residual test."""
    with mistakes_reported():
        from hawkes_jax.cli.fit_command import Form, run_fit

        form = Form(
            family, stream, mark, components, penalty, period, bins, cycle, ties, service, phases
        )
        run_fit(file, reading, form, plot, save, whole_window=whole_window, json_output=json_output)


@app.command()
@with_reading
def forecast(
    model: Annotated[Path, typer.Argument(help="A model that fit, plan or schedule saved.")],
    log: Annotated[Path, typer.Argument(help="The log up to now.")],
    *,
    reading: Reading,
    hours: Annotated[float, option("How far ahead to look (12).", "NUMBER")] = 12,
    step: Annotated[str | None, option("Time between rows: 15min (1h).", "LENGTH")] = None,
    mark: Annotated[str | None, option("The marks, for a model that has them.", "COLUMN")] = None,
    stream: Annotated[str | None, option("The labels, for a model of streams.", "COLUMN")] = None,
    show: Annotated[
        list[str] | None, option("A stream to show; repeat for more (the 4 largest).", "LABEL")
    ] = None,
    level: Levels = None,
    json_output: Json = False,
) -> None:
    """Give the number in the system for the hours after the end of a log."""
    with mistakes_reported():
        from hawkes_jax.cli.forecast_command import Question, run_forecast

        question = Question(hours, step, level, mark, stream, show)
        run_forecast(model, log, reading, question, json_output=json_output)


@app.command()
def staff(
    model: Annotated[
        Path | None, typer.Argument(help="A saved model, in place of --rate and the rest.")
    ] = None,
    *,
    rate: Annotated[str | None, option("Mean arrival rate: 200/h, 100/30min.", "RATE")] = None,
    mean_stay: Annotated[str | None, option("Mean time with a server: 3min.", "LENGTH")] = None,
    branching_ratio: Annotated[
        float | None, option("Share of arrivals that earlier ones set off: 0.6.", "SHARE")
    ] = None,
    decay: Annotated[str | None, option("How fast a burst fades: 1/5min.", "RATE")] = None,
    service_level: Annotated[str, option("Share to serve in time (80%).", "SHARE")] = "80%",
    within: Annotated[str | None, option("Longest wait that is in time: 20s.", "LENGTH")] = None,
    patience: Annotated[str | None, option("Mean wait before leaving: 2min.", "LENGTH")] = None,
    waiting_room: Annotated[int | None, option("How many can wait (no limit).", "NUMBER")] = None,
    unit: Annotated[str | None, option("Unit of bare numbers: s, min, h, d.", "UNIT")] = None,
    plot: Annotated[Path | None, option("Draw the curve: .png, .pdf or .svg.", "FILE")] = None,
    json_output: Json = False,
) -> None:
    """Give the servers that a service level takes, beside Erlang C's answer."""
    with mistakes_reported():
        from hawkes_jax.cli.staff_command import Flags, run_staff

        demand = rate, mean_stay, branching_ratio, decay
        flags = Flags(*demand, service_level, within, patience, waiting_room, unit)
        run_staff(model, flags, plot, json_output=json_output)


def main() -> None:
    """Run the command."""
    # The collector would spend over a second on the objects of JAX's modules, which all stay alive.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="hawkes-jax")
