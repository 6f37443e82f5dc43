"""Real file systems that are full or read-only, in a mount namespace that needs no root."""

import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from support import tool

# Keeps "$0" writable, and makes every folder that Python tries for temporary files read-only.
_NO_TEMPORARY_FOLDER = """
mount --bind "$0" "$0" || exit 9
for each in /tmp /var/tmp /usr/tmp; do
  [ -d $each ] || continue
  mount --rbind $each $each && mount -o remount,bind,ro $each || exit 9
done
unset TMPDIR TEMP TMP
cd /var/tmp && exec "$@"
"""


def _unshare():
    command = [tool("unshare"), "--map-root-user", "--mount"]
    if subprocess.run([*command, "true"], capture_output=True).returncode:
        pytest.skip("this system allows no user namespaces")
    return command


def with_no_temporary_folder(writable):
    """The start of a command line whose program can write to no temporary folder but this one."""
    return [*_unshare(), "sh", "-c", _NO_TEMPORARY_FOLDER, str(writable)]


def with_read_only(folder):
    """The start of a command line for whose program this folder is read-only."""
    script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    return [*_unshare(), "sh", "-c", script, str(folder)]


@contextmanager
def small_disk(mount_point):
    """A folder on a file system of 256 kB."""
    mount_point.mkdir()
    script = 'mount -t tmpfs -o size=256k none "$0" && echo mounted && cat'
    command = [*_unshare(), "sh", "-c", script, str(mount_point)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"mounted\n"
        yield Path(f"/proc/{holder.pid}/root{mount_point}")


def fill(folder):
    """Take all free space, and return the file that has it."""
    filler = folder / "filler"
    with filler.open("ab", buffering=0) as file, suppress(OSError):
        for _ in range(1000):
            file.write(bytes(4096))
    return filler
