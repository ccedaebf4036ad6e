"""The public names, signatures and flags are promises. public_api.txt lists them, one to a line."""

import dataclasses
import inspect
import re
from pathlib import Path

import typer

import hawkes_jax as hj
from hawkes_jax.cli.app import app
from tests.contract import test_engines_precision, test_logs_precision

# Users read these, and do not build them.
RESULTS = {"Calibration", "Candidate", "ClickImpact", "ClubSolution", "Fit", "GoodnessOfFit"}
RESULTS |= {"Moments", "Paths", "Performance", "Plan", "Replay", "SimulatedPerformance"}
RESULTS |= {"Backtest", "Schedule"}


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if each.kind is each.KEYWORD_ONLY else f"position {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        if each.name != "self":
            yield f"{name}({each.name}{default}) {where}"


def promises():
    for prefix, module in (("", hj), ("plots.", hj.plots)):
        for short in module.__all__:
            name, thing = prefix + short, getattr(module, short)
            yield name
            yield from arguments(name, thing) if name not in RESULTS else ()
            if inspect.isclass(thing):
                members = {*dir(thing), *(field.name for field in dataclasses.fields(thing))}
                for member in (each for each in members if not each.startswith("_")):
                    yield f"{name}.{member}"
                    if callable(method := getattr(thing, member, None)):
                        yield from arguments(f"{name}.{member}", method)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"hawkes-jax {name} {flag}" for each in command.params for flag in each.opts)


def test_the_public_api_is_the_listed_one():
    listed = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert set(listed) - set(promises()) == set(), "A promise is broken."
    assert set(promises()) - set(listed) == set(), "List what is new, if it is meant to stay."


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs/reference.md").read_text()
    names = {*hj.__all__, *(f"plots.{name}" for name in hj.plots.__all__)}
    assert set(re.findall(r"::: hawkes_jax\.(\S+)", page)) == names


def test_every_public_function_is_compared_in_both_precisions():
    functions = {name for name in hj.__all__ if name.islower()} - {"bounded"}  # It has no numbers.
    assert functions <= test_engines_precision.COVERED | test_logs_precision.COVERED
