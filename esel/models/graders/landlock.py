"""Confines a reply with Landlock, which limits the files that it opens, and seccomp, which limits its system calls.

The rules are built here, and the reply's process takes them on in `landlock_prelude.py`.
"""

import errno
import fcntl
import json
import os
import socket
import struct
import tempfile
import termios
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import landlockpy
import pyseccomp as seccomp
from landlockpy import AccessFS, Scope
from pyseccomp import EQ, MASKED_EQ, Arg

from esel.models.graders import landlock_prelude
from esel.models.graders.interpreter import PYTHON, Start, readable
from esel.models.graders.landlock_prelude import OWN_PID

TRUNCATION_ABI, SIGNALS_ABI = 3, 6  # the versions of Landlock that first limit these
READ_FILE = AccessFS.READ_FILE | AccessFS.EXECUTE
CREDENTIALS = struct.Struct("iII")  # the process, user and group that the kernel says sent a message
DEVICES = ("/dev/null", "/dev/zero", "/dev/random", "/dev/urandom")

# These act only on the process itself, on what it has open, or on files that Landlock guards. Any other call fails.
ALLOWED = """
read write readv writev pread64 pwrite64 preadv pwritev preadv2 pwritev2 lseek close close_range dup dup2 dup3 pipe
pipe2 sendfile splice copy_file_range fsync fdatasync ftruncate fallocate fadvise64 flock getdents getdents64 stat lstat
fstat newfstatat statx statfs fstatfs access faccessat faccessat2 readlink readlinkat getcwd chdir fchdir umask creat
mkdir mkdirat rmdir unlink unlinkat rename renameat renameat2 link linkat symlink symlinkat mknod mknodat memfd_create
brk mmap munmap mremap mprotect madvise msync mincore mlock munlock mbind get_mempolicy set_mempolicy membarrier
clone fork vfork execve execveat exit exit_group wait4 waitid arch_prctl set_tid_address set_robust_list rseq futex
futex_waitv sched_yield sched_getaffinity sched_getparam sched_getscheduler sched_get_priority_max
sched_get_priority_min getcpu getpriority getrlimit setrlimit getrusage times sysinfo uname getrandom
getpid getppid gettid getpgrp getpgid getsid getuid geteuid getgid getegid getresuid getresgid getgroups
rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigsuspend rt_sigtimedwait sigaltstack restart_syscall pause
alarm getitimer setitimer timer_create timer_settime timer_gettime timer_delete timerfd_create timerfd_settime
timerfd_gettime nanosleep clock_nanosleep clock_gettime clock_getres gettimeofday time
poll ppoll select pselect6 epoll_create epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2 eventfd eventfd2
sendto recvfrom sendmsg recvmsg shutdown getsockname getpeername getsockopt setsockopt
"""
ANSWERED = {
    errno.EACCES: "socket",
    # Landlock does not guard a file's mode, owner or times. `_attend` changes those of the reply's own files.
    errno.EPERM: "chmod fchmod fchmodat chown fchown lchown fchownat utime utimes utimensat futimesat",
    errno.ENOTSUP: "getxattr lgetxattr fgetxattr listxattr llistxattr flistxattr setxattr lsetxattr fsetxattr",
    0: "setsid setpgid",  # they seem to work, but every process stays in the group that is killed
}
FCNTL = "DUPFD DUPFD_CLOEXEC GETFD SETFD GETFL SETFL GETLK SETLK SETLKW GETPIPE_SZ SETPIPE_SZ"  # SETOWN can signal
IOCTL = "TCGETS TIOCGWINSZ FIONREAD FIONBIO FIOCLEX FIONCLEX"


@cache
def _filter(abi: int) -> bytes:
    rules = seccomp.SyscallFilter(seccomp.ERRNO(errno.ENOSYS))

    def add(action: int, calls: str, *conditions: Arg) -> None:
        for call in calls.split():
            if seccomp.resolve_syscall(seccomp.Arch.NATIVE, call) >= 0:  # each kind of processor lacks some
                rules.add_rule(action, call, *conditions)

    allow = partial(add, seccomp.ALLOW)
    allow(ALLOWED)
    for error, calls in ANSWERED.items():
        add(seccomp.ERRNO(error), calls)
    for name in FCNTL.split():
        allow("fcntl", Arg(1, EQ, getattr(fcntl, f"F_{name}")))
    for name in IOCTL.split():
        allow("ioctl", Arg(1, EQ, getattr(termios, name)))
    allow("prlimit64 sched_setaffinity", Arg(0, EQ, 0))
    # A pair of streams, as asyncio needs, reaches only itself. A datagram could be sent anywhere.
    allow("socketpair", Arg(0, EQ, socket.AF_UNIX), Arg(1, MASKED_EQ, 0xF, socket.SOCK_STREAM))
    if abi >= SIGNALS_ABI:
        allow("kill tkill tgkill")
    else:
        allow("kill tgkill", Arg(0, EQ, OWN_PID))
        add(seccomp.ERRNO(errno.ESRCH), "kill tgkill", Arg(0, seccomp.NE, OWN_PID))
    if abi >= TRUNCATION_ABI:
        allow("open openat truncate")
    else:  # a file that is opened for reading could be emptied
        for call, flags in (("open", 1), ("openat", 2)):
            for mask, value in ((os.O_TRUNC, 0), (os.O_ACCMODE, os.O_WRONLY), (os.O_ACCMODE, os.O_RDWR)):
                allow(call, Arg(flags, MASKED_EQ, mask, value))
    with tempfile.TemporaryFile() as file:
        rules.export_bpf(file)
        file.seek(0)
        return file.read()


@cache
def _prelude() -> str:
    return Path(landlock_prelude.__file__).read_text()


@contextmanager
def confined(folder: Path) -> Iterator[Start]:
    if not (abi := landlockpy.abi_version()):
        raise OSError("this kernel does not offer it")
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
    scope = Scope.SIGNAL if abi >= SIGNALS_ABI else Scope.NONE
    with ours, theirs, landlockpy.Ruleset(handled_fs=landlockpy.fs_for_abi(abi), scoped=scope) as rules:
        for path in readable():
            rules.allow_path(path, READ_FILE | AccessFS.READ_DIR if path.is_dir() else READ_FILE)
        for device in filter(os.path.exists, DEVICES):
            rules.allow_path(device, AccessFS.READ_FILE | AccessFS.WRITE_FILE)
        rules.allow_path(folder, rules.handled_fs & ~(AccessFS.MAKE_CHAR | AccessFS.MAKE_BLOCK))
        descriptors = (rules.fileno(), theirs.fileno())
        source = f"{_prelude()}\nconfine(*{descriptors}, {_filter(abi)!a})"
        yield Start(PYTHON, f"exec({source!a}, {{}})", descriptors, partial(_attend, ours, folder.resolve()))


def _attend(channel: socket.socket, folder: Path, seconds: float) -> None:
    """Do for the reply what the filter must refuse, if it asks and the file or the process is its own."""
    channel.settimeout(seconds)
    with suppress(OSError):
        request, credentials, *_ = channel.recvmsg(1 << 14, socket.CMSG_SPACE(CREDENTIALS.size))
        if not (request and credentials):  # it has shut the channel
            time.sleep(seconds)
            return
        try:
            kind, *arguments = json.loads(request)
            sender, *_ = CREDENTIALS.unpack(credentials[0][2])
            error = _signal(sender, *arguments) if kind == "signal" else _change(folder, *arguments)
        except OSError as failure:
            error = failure.errno or errno.EPERM
        except (ValueError, TypeError, OverflowError, RecursionError, struct.error):
            error = errno.EINVAL
        channel.send(bytes([error]))


def _signal(sender: int, process: int, number: int) -> int:
    """Returns the number of the error, or 0. No process of a reply can leave its group."""
    if min(sender, process) <= 0 or not os.getpgid(process) == os.getpgid(sender) != os.getpgid(0):
        return errno.ESRCH
    os.kill(process, number)
    return 0


def _change(folder: Path, path: str, mode: int | None, times: list[int]) -> int:
    """Returns the number of the error, or 0. The file is held open, so the one that is checked is the one changed."""
    descriptor = os.open(os.fspath(path), os.O_PATH)
    try:
        if not Path(os.readlink(held := f"/proc/self/fd/{descriptor}")).is_relative_to(folder):
            return errno.EPERM
        if mode is None:
            accessed, modified = times
            os.utime(held, ns=(accessed, modified))
        else:
            os.chmod(held, mode & 0o777)
    finally:
        os.close(descriptor)
    return 0
