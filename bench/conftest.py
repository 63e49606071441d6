"""Times one contender in each test, after checking its result, and ends the run with a table of ratios."""

import shlex
from pathlib import Path

import pytest
import torch
from ratio_table import Entry, format_table, measure_limits, summarise, take_turns

from corf_fast import atomic
from corf_fast.training.evaluation import origin
from corf_fast.training.evaluation.report import as_json

ENTRIES = pytest.StashKey[list[Entry]]()
LIMITS = pytest.StashKey[list[tuple[float, float]]]()
OURS = pytest.StashKey[dict]()
VERSION = 1


def pytest_addoption(parser):
    parser.addoption("--ratios", type=Path, help="Also write the table of ratios to this new JSON file.")


def pytest_configure(config):
    if path := config.getoption("ratios"):
        try:
            atomic.check_new_file(path, overwrite=False)
        except OSError as error:
            raise pytest.UsageError(f"--ratios needs a new file in an existing folder, not {path}") from error


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """The CPU, where `auto` is the C++ backend, and a GPU if there is one, where it is Triton."""
    return torch.device(request.param)


@pytest.fixture
def race(benchmark, request):
    """race(work, contender, function, check, ...) checks `function`'s result and then times it.

    The contender "ours" is compared with the fastest of each family of the others in the same work. A
    family is a contender's name up to its first comma. For that ratio, ours and each other contender are
    timed again in turns, so that a machine whose speed drifts gives both the same conditions.

    Keywords:
        items: how many spectra, or other units, one call makes.
        targets: for "ours", the ratio aimed at against each family.
        flops, traffic: for "ours", the arithmetic and the bytes of input and output for one item.
        rounds: a fixed number of timed calls, for slow work.
    """

    def run(work, contender, function, check, *, device=None, items=1, rounds=None, **facts):
        on_gpu = device is not None and device.type == "cuda"

        def call():
            result = function()
            if on_gpu:
                torch.cuda.synchronize()
            return result

        check(call())
        benchmark.group = work = f"{work}, {torch.cuda.get_device_name()}" if on_gpu else work
        if rounds:
            benchmark.pedantic(call, rounds=rounds)
        else:
            benchmark(call)
        if not benchmark.stats:
            return
        seconds, ours = benchmark.stats.stats.median / items, request.config.stash.setdefault(OURS, {})
        if contender == "ours":
            ours[work] = call, items
            request.config.stash.setdefault(LIMITS, []).append(measure_limits())
        elif work in ours:
            our_call, our_items = ours[work]
            our_seconds, their_seconds = take_turns(our_call, call)
            seconds, facts["ours_meanwhile"] = their_seconds / items, our_seconds / our_items
        request.config.stash.setdefault(ENTRIES, []).append(Entry(work, contender, seconds, on_gpu, **facts))

    return run


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if not (entries := config.stash.get(ENTRIES, [])):
        return
    run = summarise(entries, [*config.stash.get(LIMITS, []), measure_limits()])
    terminalreporter.section("ratios to the best baseline")
    terminalreporter.write_line(format_table(run))
    if path := config.getoption("ratios"):
        header = {
            "format_version": VERSION,
            "command": shlex.join(["pytest", *config.invocation_params.args]),
            "commits": [origin.commit()],
            "processors": [origin.processor(torch.device("cpu"))],
        }
        atomic.write_bytes(path, as_json(header | run).encode())
