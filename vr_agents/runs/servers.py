"""Processes that keep an object alive and answer calls to it. None outlives the process that started it.

They are spoken to over plain pipes. An executor such as loky's sends a job from a helper thread, which waits
for the GIL while the parent does its own share. That nearly doubles the time of a call of 2 to 20 ms.
"""

import atexit
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from typing import IO, Any

import cloudpickle

# The pipe for answers is put aside before any import can print into it.
_START = (
    "import os, sys; sys.path[:] = sys.argv[1:]; answers = os.dup(1); os.dup2(2, 1); "
    f"from {__name__} import serve; serve(answers)"
)
_SECONDS_BETWEEN_LOOKS = 0.5

_started: list["Server"] = []
_idle: list["Server"] = []


class Server:
    """Each `ask` must be followed by an `answer`. Get one from `lease`."""

    def __init__(self) -> None:
        self._owner, self._awaited = os.getpid(), False
        command = [sys.executable, "-c", _START, *map(str, sys.path)]
        self._process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        _started.append(self)

    @property
    def usable(self) -> bool:
        return not self.inherited and not self._awaited and self._process.poll() is None

    @property
    def inherited(self) -> bool:
        """A fork of its owner shares its pipes, and must leave them alone."""
        return self._owner != os.getpid()

    def ask(self, method: str | None, *arguments: Any) -> None:
        """Call a method of its object. With None, the first argument is called to make that object."""
        message = pickle.dumps((sys.path, cloudpickle.dumps((method, arguments))))
        self._awaited = True
        self._write(message)

    def answer(self) -> Any:
        try:
            failed, result = pickle.loads(pickle.load(self._process.stdout))
        except (EOFError, pickle.UnpicklingError):
            raise self._death() from None
        self._awaited = False
        if failed:
            raise result
        return result

    def release(self) -> None:
        """Keep it for the next `lease`, unless it is in the middle of a call."""
        if self.usable:
            _idle.append(self)
        else:
            self.stop()

    def stop(self) -> None:
        if not self.inherited and self in _started:
            _started.remove(self)
            self._process.kill()
            self._process.wait()
            for pipe in (self._process.stdin, self._process.stdout):
                with contextlib.suppress(OSError):
                    pipe.close()

    def _write(self, message: bytes) -> None:
        try:
            self._process.stdin.write(message)
            self._process.stdin.flush()
        except OSError:
            raise self._death() from None

    def _death(self) -> Exception:
        self.stop()
        return RuntimeError(
            f"a worker process died (exit code {self._process.returncode}): the env may have crashed it, or "
            "memory run out. The next decision starts another; workers=1 runs all in this process"
        )


def lease() -> Server:
    while True:
        try:
            server = _idle.pop()
        except IndexError:
            return Server()
        if server.usable:
            return server
        server.stop()


@atexit.register
def _stop_all() -> None:
    for server in list(_started):
        server.stop()


def _read_calls(source: IO[bytes], calls: queue.SimpleQueue[Any]) -> None:
    with contextlib.suppress(Exception):
        while True:
            calls.put(pickle.load(source))
    os._exit(0)


def _watch_parent(parent: int) -> None:
    """A fork of the parent may hold the pipe open."""
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(0)


def sendable(error: Exception) -> Exception:
    """Itself if it survives pickling, or else its description."""
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    return error


def serve(pipe: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C, and stops this.
    warnings.simplefilter("ignore")  # The parent does the same work, and gives the same ones.
    source, answers, calls = os.fdopen(os.dup(0), "rb"), os.fdopen(pipe, "wb"), queue.SimpleQueue[Any]()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_read_calls, args=(source, calls), daemon=True).start()
    threading.Thread(target=_watch_parent, args=(os.getppid(),), daemon=True).start()
    served = result = None
    while True:
        sys.path[:], call = calls.get()
        try:
            method, arguments = pickle.loads(call)
            if method is None:
                served, result = arguments[0](*arguments[1:]), None
            else:
                result = getattr(served, method)(*arguments)
            answer = cloudpickle.dumps((False, result))
        except Exception as error:
            (sent := sendable(error)).add_note(f"In a worker process:\n{traceback.format_exc()}")
            answer = cloudpickle.dumps((True, sent))
        pickle.dump(answer, answers)
        answers.flush()
