"""Python processes that start from one which has imported the slow libraries, to save seconds."""

import atexit
import gc
import multiprocessing
import os
import runpy
import signal
import sys
from multiprocessing.connection import wait
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
# Neither Lightning nor this package, as they read a job's variables when they are imported.
_CONTEXT.set_forkserver_preload(
    [
        *("torch._dynamo", "torch.distributed.fsdp", "torch.utils.tensorboard", "torchmetrics"),
        *("hydra", "matplotlib.figure", "numba", "scipy.spatial"),
    ]
)


def _as_python(words, folder, variables, pipes):
    gc.freeze()
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    for number, pipe in enumerate(pipes, 1):
        os.dup2(pipe.fileno(), number)
        pipe.close()
    try:
        if words[0] == "-m":
            sys.argv = words[1:]
            runpy.run_module(words[1], run_name="__main__", alter_sys=True)
        else:
            sys.argv, sys.path[0] = words, str(Path(words[0]).parent)
            runpy.run_path(words[0], run_name="__main__")
    finally:
        atexit._run_exitfuncs()


class Python:
    """`python WORDS` in a session of its own, with the methods of `subprocess.Popen`."""

    def __init__(self, words, folder, variables):
        self._pipes, theirs = zip(*(_CONTEXT.Pipe(duplex=False) for _ in range(2)), strict=True)
        arguments = (list(map(str, words)), folder, variables, theirs)
        self._process = _CONTEXT.Process(target=_as_python, args=arguments)
        self._process.start()
        self.pid = self._process.pid
        for pipe in theirs:
            pipe.close()

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def send_signal(self, number):
        os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def communicate(self, timeout=None):
        printed, still_open = dict.fromkeys(self._pipes, b""), set(self._pipes)
        while still_open:
            ready = wait(still_open, timeout)
            assert ready, "A process hangs."
            for pipe in ready:
                printed[pipe] += (more := os.read(pipe.fileno(), 2**16))
                if not more:
                    still_open.remove(pipe)
        self._process.join()
        return [text.decode() for text in printed.values()]
