"""MRD's streaming protocol over TCP."""

import contextlib
import dataclasses
import gc
import io
import ipaddress
import itertools
import logging
import math
import os
import socket
import socketserver
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

import torch

from torch_sparse_kf._checks import check_count, check_positive
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.scans.mrd.messages import CLOSE, Kind, Message, Text, as_messages, encoded
from torch_sparse_kf.data.scans.raw_data import Frame
from torch_sparse_kf.data.simulators.scenes import beating_heart
from torch_sparse_kf.evaluation._labels import error_line
from torch_sparse_kf.operators.mri.cartesian import CartesianMRI
from torch_sparse_kf.operators.mri.non_cartesian import NonCartesianMRI
from torch_sparse_kf.operators.mri.sampling import golden_angle_spokes, random_lines, ring_coils
from torch_sparse_kf.running.live.conversation import Conversation, Service
from torch_sparse_kf.running.settings import Settings

LOOPBACK = "127.0.0.1"
_BUFFER, _LINGER = 2**20, 2.0  # bytes; and seconds for a client to read its last message
_CYCLE = 120  # frames, after which the heart and the sampling repeat
_NOISE_DEVIATION, _NOISE_SAMPLES = 0.01, 4096
_Writer = Callable[[bytes], object]


class Server:
    """Takes a running scan by MRD's streaming protocol, and returns each frame's image as soon as it is complete.

    The images are those of `track_file` with `causal`. As a context manager it serves from a thread of its own, and its
    kernels are warm on entry. The protocol has no authentication and no encryption.

    Args:
        settings: The filter, and those options of reading that a stream can take, such as `spokes`.
        host: The address to listen on. Any but 127.0.0.1, the default, lets other machines in, and gets a warning.
        port: The port to listen on; 0 takes a free one.
        max_delay: Once a frame has waited so many seconds, skip to the newest. By default that is 0.5 for a stream
            whose time stamps keep step with the clock, and nothing is skipped of any other. Infinity never skips.
        magnitude: Send real magnitudes, in place of complex images.
        record: A folder that gets all that each client sent, as a stream file that `load_measurements` opens.
        timeout: The seconds for which a client may neither send nor read.
        clients: How many may be connected at once.
        log: Called with a line for each event. By default they go to this module's logger.

    Examples:
        >>> with Server(Settings(filter="view-sharing"), port=0) as server:
        ...     server.address[0]
        '127.0.0.1'
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        host: str = LOOPBACK,
        port: int = 9002,
        max_delay: float | None = None,
        magnitude: bool = False,
        record: PathLike | None = None,
        timeout: float = 300.0,
        clients: int = 8,
        log: Callable[[str], object] | None = None,
    ) -> None:
        check_positive("timeout", timeout)
        check_count("clients", clients)
        self._service, self._timeout = Service(settings or Settings(), max_delay, magnitude), timeout
        self._where, self._record = (host, port), None if record is None else Path(record)
        self._log, self._slots = log or logging.getLogger(__name__).info, threading.Semaphore(clients)
        self._numbers, self._connections = itertools.count(1), set[socket.socket]()
        self._listener: _Listener | None = None

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port, while it serves."""
        return self._where if self._listener is None else self._listener.socket.getsockname()[:2]

    def __enter__(self) -> Self:
        if self._record is not None:
            self._record.mkdir(parents=True, exist_ok=True)
        listener = _Listener(self._where, self._handle)
        try:
            if not ipaddress.ip_address(listener.socket.getsockname()[0]).is_loopback:
                warnings.warn(
                    "the protocol has no authentication, so anyone who reaches this port can use it", stacklevel=2
                )
            _warm_up(self._service)
            listener.server_activate()  # only now can a client connect
        except BaseException:
            listener.server_close()
            raise
        self._listener = listener
        threading.Thread(target=listener.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        assert self._listener is not None
        self._listener.shutdown()
        for connection in list(self._connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._listener.server_close()
        self._listener = None

    def _handle(self, connection: socket.socket) -> None:
        label = f"client {next(self._numbers)}"
        connection.settimeout(self._timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.ExitStack() as stack:
            stack.callback(_lingering_close, connection)
            if not self._slots.acquire(blocking=False):
                self._log(f"{label}: refused, since all places are taken")
                connection.sendall(
                    encoded(Text(Kind.TEXT, b"ERROR the server has as many clients as it takes")) + CLOSE
                )
                return
            stack.callback(self._slots.release)
            self._connections.add(connection)
            stack.callback(self._connections.discard, connection)
            talk = Conversation(self._service, label, connection.sendall, lambda line: self._log(f"{label}: {line}"))
            try:
                record = stack.enter_context(self._recording(self._record, label, talk)) if self._record else len
                self._log(f"{label}: {talk.run(self._reader(connection, label, record))}")
            except Exception as error:  # whatever stops one client must not disturb the others
                self._log(f"{label}: error: {error_line(error)}")

    def _reader(self, connection: socket.socket, label: str, record: _Writer) -> Callable[[int], bytes]:
        source = io.BufferedReader(socket.SocketIO(connection, "rb"), _BUFFER)

        def read(count: int) -> bytes:
            try:
                content = source.read(count)
            except TimeoutError:
                raise TimeoutError(f"{label} sent nothing for {self._timeout:g} s") from None
            record(content)
            return content

        return read

    @contextlib.contextmanager
    def _recording(self, folder: Path, label: str, talk: Conversation) -> Iterator[_Writer]:
        """Into a new file that only its owner can read, since a header may name the patient. A scan outlives it."""
        path = folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}-{label.replace(' ', '-')}.mrd"
        self._log(f"{label}: recording to {path}")
        file, is_over = None, False

        def record(content: bytes) -> None:
            nonlocal file, is_over
            if is_over:
                return
            try:
                file = file or open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
                file.write(content)
                file.flush()
            except OSError as error:
                is_over = True
                talk.say("WRN", f"The recording has stopped ({error.strerror}), and tracking goes on.")

        try:
            yield record
        finally:
            is_over = True  # the thread that reads may outlast the conversation
            if file:
                with contextlib.suppress(OSError):  # closing repeats a write that failed
                    file.close()


class _Listener(socketserver.ThreadingTCPServer):
    allow_reuse_address = os.name == "posix"

    def __init__(self, where: tuple[str, int], handle: Callable[[socket.socket], None]) -> None:
        self.address_family, self._handle = socket.AF_INET6 if ":" in where[0] else socket.AF_INET, handle
        super().__init__(where, socketserver.BaseRequestHandler, bind_and_activate=False)
        try:
            self.server_bind()
        except (OSError, OverflowError) as error:
            self.server_close()
            raise OSError(f"cannot listen on {where[0]}, port {where[1]}: {error_line(error)}") from error

    def finish_request(self, request: socket.socket, _: object) -> None:  # type: ignore[override]
        self._handle(request)


def _lingering_close(connection: socket.socket) -> None:
    """Closing with unread data would reset the connection, and the client would lose our last message."""
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_WR)
        connection.settimeout(_LINGER)
        deadline = time.monotonic() + _LINGER
        while connection.recv(_BUFFER) and time.monotonic() < deadline:
            continue
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _warm_up(service: Service) -> None:
    """Small scans of both kinds compile or load every kernel. They also show a filter that cannot track a scan."""
    service = Service(dataclasses.replace(service.settings, reading={}), math.inf)
    for spokes in (None, 9):
        stream = b"".join(map(encoded, simulated_scan(2, 32, coils=2, acceleration=2, spokes=spokes))) + CLOSE
        Conversation(service, "a trial scan", len, len).run(io.BytesIO(stream).read)
    gc.collect()  # or a full collection of all that was just imported would pause the first scan


def simulated_scan(
    frames: int | None, side: int, *, coils: int = 8, acceleration: float = 4, spokes: int | None = None
) -> Iterator[Message]:
    """A beating heart, along random lines or so many golden-angle `spokes` a frame."""
    shape, cycle, random = (side, side), min(frames or _CYCLE, _CYCLE), torch.Generator().manual_seed(0)
    heart, maps = beating_heart(cycle, shape).to(torch.complex64), ring_coils(shape, coils)
    masks, paths = random_lines(shape, cycle, acceleration), spokes and golden_angle_spokes(shape, cycle, spokes)

    def noise(*sizes: int) -> torch.Tensor:
        return _NOISE_DEVIATION * torch.randn(sizes, dtype=torch.complex64, generator=random)

    def frame(t: int) -> Frame:
        if not isinstance(paths, torch.Tensor):
            kspace = CartesianMRI(masks[t], maps)(heart[None, t])
            return Frame(torch.where(masks[t], kspace + noise(*kspace.shape), math.nan))
        kspace = NonCartesianMRI(paths[t], shape, maps)(heart[None, t]).unflatten(2, (spokes, -1))
        return Frame(kspace + noise(*kspace.shape), paths[t].unflatten(0, (spokes, -1)))

    times = itertools.islice(itertools.cycle(range(cycle)), frames)
    return as_messages(map(frame, times), shape, noise(coils, _NOISE_SAMPLES).numpy())
