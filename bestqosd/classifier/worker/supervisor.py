"""Runs the worker, restarts it when it dies or hangs, and pins its verdicts."""

import asyncio
import contextlib
import logging
import socket
from collections import Counter

import asyncio_dgram
import msgspec
from asyncio_dgram.aio import DatagramStream

from bestqosd.classifier.language.headers import Flow
from bestqosd.classifier.nft import conntrack, copies
from bestqosd.classifier.worker import channel
from bestqosd.netlink.sockets import NETFILTER, Netlink

START_TIMEOUT_S = 120.0
SILENCE_TIMEOUT_S = 10.0

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 30.0
_HEALTHY_S = 30.0
_RETRY_S = 0.05
_log = logging.getLogger(__name__)
_decoder = msgspec.msgpack.Decoder(channel.Heartbeat | channel.Verdict)


class Supervisor:
    def __init__(self) -> None:
        self.pid: int | None = None
        """The worker's, once it is ready and for as long as it is."""
        self._counts = Counter({"copies": 0, "verdicts": 0, "restarts": 0, "drops": 0})
        self._rules: list[tuple[int, str]] = []
        self._task: asyncio.Task[None] | None = None
        self._copies: socket.socket | None = None
        self._retries: dict[Flow, asyncio.TimerHandle] = {}

    @property
    def counts(self) -> dict[str, int]:
        dropped = copies.dropped_copies(self._copies) if self._copies else 0
        return {**self._counts, "drops": self._counts["drops"] + dropped}

    async def configure(self, rules: list[tuple[int, str]]) -> None:
        """Have a worker for these rules, or none. This does not wait for it to start."""
        if rules == self._rules:
            return
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        self._rules, self._task = rules, None
        if rules:
            with contextlib.suppress(OSError):  # The task tries again, and says what is wrong.
                self._copies = self._copies or copies.open_copies()
            self._task = asyncio.create_task(self._keep_running())
        elif self._copies:
            self._counts["drops"] += copies.dropped_copies(self._copies)
            self._copies.close()
            self._copies = None

    async def _keep_running(self) -> None:
        clock = asyncio.get_running_loop().time
        pause_s = _FIRST_PAUSE_S
        while True:
            started = clock()
            try:
                self._copies = self._copies or copies.open_copies()
                cause = await self._run_once(self._copies)
            except OSError as error:
                cause = f"could not start{'' if self._copies else ', as nflog is missing or in use'}: {error}"
            pause_s = _FIRST_PAUSE_S if clock() - started > _HEALTHY_S else min(2 * pause_s, _LONGEST_PAUSE_S)
            _log.warning(
                "the classifier's worker %s; new flows keep their header class until it is back", cause
            )
            await asyncio.sleep(pause_s)
            self._counts["restarts"] += 1

    async def _run_once(self, source: socket.socket) -> str:
        """Run one worker to its end, and say what ended it."""
        async with contextlib.AsyncExitStack() as stack:
            ours, theirs = map(stack.enter_context, socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM))
            marks = stack.enter_context(contextlib.closing(Netlink(NETFILTER)))
            stream = await asyncio_dgram.from_socket(ours)
            stack.callback(stream.close)
            job = channel.Job(self._rules, source.fileno(), theirs.fileno())
            process = await asyncio.create_subprocess_exec(
                *channel.COMMAND,
                "serve",
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.DEVNULL,
                pass_fds=(job.copies_fd, job.channel_fd),
                start_new_session=True,
            )
            assert process.stdin
            listening = asyncio.create_task(self._listen(stream, marks, process.pid))
            ended = asyncio.create_task(process.wait())
            try:
                process.stdin.write(msgspec.json.encode(job) + b"\n")
                await asyncio.wait([listening, ended], return_when=asyncio.FIRST_COMPLETED)
                return f"ended with status {ended.result()}" if ended.done() else listening.result()
            finally:
                self.pid = None
                listening.cancel()
                while self._retries:
                    self._retries.popitem()[1].cancel()
                process.stdin.close()
                await _stop(process, ended)

    async def _listen(self, stream: DatagramStream, marks: Netlink, pid: int) -> str:
        """The worker parses hostile packets and could be subverted, so its messages are checked too."""
        numbers = {0, *(number for number, _ in self._rules)}
        while True:
            try:
                async with asyncio.timeout(SILENCE_TIMEOUT_S if self.pid else START_TIMEOUT_S):
                    data, _ = await stream.recv()
                message = _decoder.decode(data)
            except TimeoutError:
                return "stopped answering"
            except msgspec.DecodeError:
                return "sent a malformed message"
            self.pid = pid
            if isinstance(message, channel.Heartbeat):
                self._counts["copies"] += message.copies
            elif message.class_number in numbers:
                self._pin(marks, Flow(*message.flow), message.class_number, retry=True)

    def _pin(self, marks: Netlink, flow: Flow, class_number: int, retry: bool) -> None:
        for direction in (flow, flow.reverse()):
            if waiting := self._retries.pop(direction, None):
                waiting.cancel()
        try:
            conntrack.pin(marks, flow, class_number)
            self._counts["verdicts"] += 1
        except FileNotFoundError:
            # The kernel lists a connection only once its first packet has left, which is after the copy.
            # The retry names the reply direction, which also matches a connection that passed through DNAT.
            if retry:
                later = asyncio.get_running_loop().call_later
                self._retries[flow.reverse()] = later(
                    _RETRY_S, self._pin, marks, flow.reverse(), class_number, False
                )
        except OSError as error:
            _log.debug("cannot pin a verdict: %s", error)


async def _stop(process: asyncio.subprocess.Process, ended: asyncio.Task[int]) -> None:
    try:
        process.kill()
    except ProcessLookupError:
        pass
    except PermissionError:
        # Without CAP_KILL another user's process cannot be signalled. Its input is closed, and its own alarm
        # ends it if it hangs.
        await asyncio.wait([ended], timeout=SILENCE_TIMEOUT_S)
        return
    await ended
