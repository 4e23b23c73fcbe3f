"""`sparse-kf serve`."""

import functools
import time
from argparse import Namespace

from torch_sparse_kf.cli._filters import filter_from
from torch_sparse_kf.cli._inputs import keywords
from torch_sparse_kf.running import Server, Settings
from torch_sparse_kf.running.live.conversation import READING


def run(options: Namespace) -> None:
    log = functools.partial(print, flush=True)
    how = keywords(options, ("host", "port", "max_delay", "magnitude", "record", "timeout", "clients"))
    with Server(settings_from(options, READING), log=log, **how) as server:
        host, port = server.address
        log(f"Listening on {host}, port {port}. Ctrl-C stops.")
        while True:
            time.sleep(3600)


def settings_from(options: Namespace, reading: tuple[str, ...]) -> Settings:
    chosen, arguments = filter_from(options)
    return Settings(filter=chosen, arguments=arguments, reading=keywords(options, reading), device=options.device)
