"""What differs inside a SLURM job: who starts the ranks, the warning signal, and requeueing."""

import hashlib
import itertools
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from manifold_eikonal._core import InputError, TrainingError, say

# The default folders in configs/train.yaml read it.
_RUN_NAME = "MANIFOLD_EIKONAL_RUN_NAME"
# From here on, a step's number marks a job's own script or interactive shell.
_SPECIAL_STEPS = 0xFFFFFFF0
# Lightning's convention, and submitit's.
WARNING_SIGNALS = [
    getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]


def _number(name: str, default: int) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else default


def job_id() -> str | None:
    parts = [os.environ.get(f"SLURM_ARRAY_{name}_ID", "") for name in ("JOB", "TASK")]
    return "_".join(parts) if all(parts) else os.environ.get("SLURM_JOB_ID")


def was_requeued() -> bool:
    return _number("SLURM_RESTART_COUNT", 0) > 0


def nodes(default: int = 1) -> int:
    return _number("SLURM_NNODES", default)


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _runs_in_a_shell() -> bool:
    """Whether SLURM started a script or a shell, which started this process only once."""
    env = os.environ
    named_after_shell = env.get("SLURM_JOB_NAME") in ("bash", "interactive")
    step = _number("SLURM_STEP_ID", _number("SLURM_STEPID", -1))
    if step < 0 and "SLURM_STEP_NUM_TASKS" not in env:
        return named_after_shell or env.get("ENVIRONMENT") == "BATCH" or "SLURM_PTY_PORT" in env
    if "SLURM_PTY_PORT" not in env or _number("SLURM_PROCID", 0) > 0:
        return False
    # An srun inside an interactive job inherits the port, but its tasks get no terminal.
    own_first_step = step == 0 and env.get("SLURM_JOB_NAME") == "bash"
    return own_first_step or step >= _SPECIAL_STEPS or _has_terminal()


def tasks() -> int:
    """How many copies of this process srun started. Without a task's number, it started none."""
    if "LOCAL_RANK" in os.environ or "SLURM_PROCID" not in os.environ or _runs_in_a_shell():
        return 1
    return _number("SLURM_STEP_NUM_TASKS", _number("SLURM_NTASKS", 1))


def launched_by_others() -> bool:
    return "LOCAL_RANK" in os.environ or tasks() > 1


def is_first_rank() -> bool:
    """Known from the environment, before the ranks have met."""
    own = _number("SLURM_PROCID", 0) if tasks() > 1 else 0
    return _number("RANK", _number("LOCAL_RANK", 0) + _number("NODE_RANK", own)) == 0


def tasks_advice() -> str:
    return (
        f"srun started {tasks()} tasks on {nodes()} node(s), and each task is one rank. Set "
        f"trainer=ddp (or ddp_cpu) trainer.devices={max(1, tasks() // nodes())} "
        f"trainer.num_nodes={nodes()}"
    )


def require_matching_tasks(devices: int, machines: int) -> None:
    """Lightning would otherwise wait for ranks that never come, or leave devices idle."""
    if tasks() > 1 and (devices * machines, machines) != (tasks(), nodes(machines)):
        raise InputError(
            f"The trainer has {devices} device(s) on {machines} node(s), but {tasks_advice()}, or "
            f"ask SLURM for --nodes={machines} --ntasks-per-node={devices}. Each task must see all "
            "of its node's GPUs, so use --gpus-per-node."
        )
    by_hand = {"LOCAL_RANK", "NODE_RANK"} & set(os.environ)
    if job_id() and machines > 1 and tasks() == 1 and not by_hand:
        raise InputError(
            f"trainer.num_nodes={machines} needs a task for each device. Start the command with "
            f"srun, in a job with --nodes={machines} --ntasks-per-node={devices}."
        )


@contextmanager
def folder_named_after_job(arguments: Sequence[str]) -> Iterator[None]:
    """Make the default folder one that every rank, and a requeued job, arrives at again."""
    if job_id() is None or _RUN_NAME in os.environ:
        yield
        return
    stem = f"slurm_{job_id()}_{hashlib.sha256(repr(list(arguments)).encode()).hexdigest()[:8]}"
    # One job may run the same command several times.
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    used = []
    for name in names:
        if not any(any(Path("outputs", kind + name).glob("*")) for kind in ("", "sweep_")):
            break
        used.append(name)
    os.environ[_RUN_NAME] = used[-1] if used and was_requeued() else name
    try:
        yield
    finally:
        del os.environ[_RUN_NAME]


class TimeIsUp(BaseException):
    """All ranks have agreed to stop for a warning signal, and their work is saved."""

    def __init__(self, number: int) -> None:
        self.number = number


class _Notice:
    """The warning signal is only noted when it comes, and acted on where the run can be saved."""

    def __init__(self) -> None:
        self.received = 0
        # A signal to stop, such as Ctrl-C's, that came during training.
        self.stop = 0
        self._replaced: dict[int, Any] = {}

    def _note(self, number: int, frame: object) -> None:
        self.received = number

    @staticmethod
    def _decline(number: int, frame: object) -> None:
        # Requeued, such a run would start from nothing, again and again.
        os.write(2, b"warning: the job will end soon, but with no run_dir nothing can be saved.\n")

    @contextmanager
    def heeded(self, can_save: bool = True) -> Iterator[None]:
        if self._replaced or threading.current_thread() is not threading.main_thread():
            yield
            return
        for number in WARNING_SIGNALS:
            handler = signal.getsignal(number)
            by_submitit = getattr(handler, "__module__", "").startswith("submitit")
            if (by_submitit and can_save) or (job_id() and handler == signal.SIG_DFL):
                own = self._note if can_save else self._decline
                self._replaced[number] = signal.signal(number, own)
        try:
            yield
        finally:
            self.received = self.stop = 0
            while self._replaced:
                signal.signal(*self._replaced.popitem())

    def following(self) -> int:
        """The warning signal, if it comes with a SIGTERM, as submitit's does on pre-emption."""
        deadline = time.monotonic() + 5 * any(map(callable, self._replaced.values()))
        while not self.received and time.monotonic() < deadline:
            time.sleep(0.05)
        return self.received

    def requeue(self, number: int, folder: Path | None, first_rank: bool) -> NoReturn:
        if not first_rank:
            # Any other status could end the job before the first rank has requeued it.
            raise SystemExit(0)
        # submitit's handler requeues in its own way, and exits.
        for own, handler in self._replaced.items():
            if callable(handler):
                handler(own, None)
        command = ["scontrol", "requeue", str(job_id())]
        # SLURM ends a job as soon as it is requeued.
        say(f"The run is saved in {folder}. Requeueing job {job_id()}.")
        try:
            subprocess.run(command, check=True, timeout=120)
        except (OSError, subprocess.SubprocessError) as error:
            raise TrainingError(
                f"The job could not be requeued ({error}). Submit it again with resume={folder}."
            ) from None
        raise SystemExit(128 + number)


NOTICE = _Notice()
