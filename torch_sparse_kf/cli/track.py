"""`sparse-kf track`, and `serve` and `replay`, which track a running scan."""

import collections
import contextlib
import dataclasses
import functools
import statistics
import sys
import time
from argparse import Namespace
from collections.abc import Iterable

from torch_sparse_kf._checks import counted
from torch_sparse_kf._launch import launched
from torch_sparse_kf.cli import say
from torch_sparse_kf.cli._inputs import settings_from
from torch_sparse_kf.cli.arguments import given
from torch_sparse_kf.data.arrays.csv_tables import PIPE
from torch_sparse_kf.data.scans.mrd.messages import Message
from torch_sparse_kf.running import LivePage, Outcome, Server, Settings, track_file, track_files
from torch_sparse_kf.running.jobs import listed
from torch_sparse_kf.running.live.client import exchange, messages_of
from torch_sparse_kf.running.live.conversation import LIVE_DELAY
from torch_sparse_kf.running.live.server import LOOPBACK
from torch_sparse_kf.running.settings import check_outputs

_MOST_DELAYS = 10_000  # the median delay is that of the latest images
_OF_THE_SERVER = ("calibration_frames", "virtual_coils", "delays", "field_of_view", "noise_var")
_say = functools.partial(print, flush=True)


def run(flags: Namespace) -> None:
    {"track": _track, "serve": _serve, "replay": _replay}[flags.command](flags)


def _track(flags: Namespace) -> None:
    settings = settings_from(flags)
    path, *others = flags.measurements
    if others or path.is_dir():
        _run_many(flags, settings)
        return
    if flags.format:
        raise ValueError("--format is for many files; the name after -o gives the format of one")
    check_outputs([flags.output, flags.std, flags.save_state], [flags.tuned])
    files = given(flags, ("std", "control", "resume", "save_state"))
    note = functools.partial(print, flush=True, file=sys.stderr if flags.output == PIPE else sys.stdout)
    note(track_file(path, flags.output, settings, progress=True, on_note=note, **files).summary)


def _run_many(flags: Namespace, settings: Settings) -> None:
    if PIPE in (flags.output, *flags.measurements):
        raise ValueError("a pipe carries one recording; for several files or a folder, name a folder after -o")
    if flags.control:
        raise ValueError("--control holds the inputs of one recording; track the files one by one")
    if flags.resume or flags.save_state:
        raise ValueError("--resume and --save-state are for one file; to go on with many, repeat the command")
    how = given(flags, ("std", "format", "batch_size"))
    if flags.devices > 1 and launched() is None:
        from unrolled.training.devices import share_out  # Lightning is slow to import

        if (kind := str(flags.device).partition(":")[0]) != str(flags.device):
            raise ValueError(f"--devices takes the first {flags.devices} of a kind; pass --device {kind}")
        how |= {"devices": flags.devices, "share_out": functools.partial(share_out, accelerator=kind)}
    outcomes = track_files(flags.measurements, flags.output, settings, progress=True, on_outcome=_report, **how)
    if reused := sum(outcome.reused for outcome in outcomes):
        print(f"{reused} of {len(outcomes)} files were finished by an earlier run.")
    if failed := [outcome.source.name for outcome in outcomes if outcome.error]:
        raise ValueError(f"{len(failed)} of {len(outcomes)} files failed: {listed(failed)}")
    print(f"All {len(outcomes)} estimates are in {flags.output}.")


def _report(outcome: Outcome) -> None:
    for warning in outcome.warnings:
        say("warning", f"{outcome.source}: {warning}")
    if outcome.error:
        say("error", outcome.error if str(outcome.source) in outcome.error else f"{outcome.source}: {outcome.error}")
    elif not outcome.reused:  # in one write, since other processes print too
        sys.stdout.write(" ".join([outcome.summary, *outcome.notes]) + "\n")
        sys.stdout.flush()


def _serve(flags: Namespace) -> None:
    with Server(settings_from(flags), log=_say, **given(flags, Server)) as server:
        host, port = server.address
        _say(f"Listening on {host}, port {port}. Ctrl-C stops.")
        while True:
            time.sleep(3600)


def _replay(flags: Namespace) -> None:
    settings = settings_from(flags)
    reading = {name: value for name, value in settings.reading.items() if name not in _OF_THE_SERVER}
    settings = dataclasses.replace(settings, reading=given(flags, _OF_THE_SERVER))
    if flags.port is not None and (settings.reading or settings.candidate != Settings().candidate):
        raise ValueError("with --port, that server chooses the filter and the calibration; give those flags to it")
    server = settings if flags.port is None else (flags.host or LOOPBACK, flags.port)
    show(messages_of(flags.scan, reading), flags.scan.name, server, flags.frame_time, flags.page_port)


def show(
    messages: Iterable[Message],
    title: str,
    server: Settings | tuple[str, int],
    frame_time: float | None,
    page_port: int,
) -> None:
    """Send a scan to the `server` at an address, or to a new one with these settings, and show it on a page."""
    with contextlib.ExitStack() as stack:
        page = stack.enter_context(LivePage(title, page_port))
        _say(f"Watch at {page.url}")
        if isinstance(server, Settings):
            max_delay = None if frame_time == 0 else LIVE_DELAY
            server = stack.enter_context(Server(server, port=0, max_delay=max_delay)).address
        began, images, skipped = time.monotonic(), 0, {}
        delays: collections.deque[float] = collections.deque(maxlen=_MOST_DELAYS)
        for reply in stack.enter_context(contextlib.closing(exchange(messages, server, frame_time, _say))):
            page.show(reply)
            delays.append(reply.delay)
            images, skipped[reply.slice] = images + 1, reply.skipped
    if not delays:
        raise ValueError("the server sent no image")
    rate, delay = images / (time.monotonic() - began), 1000 * statistics.median(delays)
    late = f"{delay:.0f} ms after their last readouts (the median)"
    _say(f"{images} images at {rate:.1f} a second, {late}; {counted(sum(skipped.values()), 'frame')} skipped.")
