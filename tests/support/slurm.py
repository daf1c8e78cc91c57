"""Run a command beside a one-node Slurm that lives in namespaces of its own, with no network but loopback.

unshare --net --mount python -m tests.support.slurm SCRATCH COMMAND...
"""

import contextlib
import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

UNSHARE = ["unshare", "--net", "--mount"]
PROGRAMS = ("unshare", "ip", "mount", "mungekey", "munged", "slurmctld", "slurmd", "sbatch", "sinfo")
# With the plugin importable, every start of Snakemake looks for a Slurm controller. So it may be kept in a folder
# apart, which only the command in the namespace is given.
PLUGIN = os.environ.get("MANGLECORE_SLURM_PLUGIN")

CONFIG = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def why_not():
    """Say what this machine lacks for the test, if anything."""
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"{', '.join(missing)} not found; install slurmctld, slurmd, slurm-client, munge and iproute2"
    if os.geteuid() != 0 or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        return "starting Slurm in its own namespaces needs root"
    if not PLUGIN and not importlib.util.find_spec("snakemake_executor_plugin_slurm"):
        return "Snakemake's Slurm plugin is not installed; set MANGLECORE_SLURM_PLUGIN to a folder that holds it"
    return None


def _isolate(folder):
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == [], "use unshare"
    assert os.readlink("/proc/self/ns/mnt") != os.readlink(f"/proc/{os.getppid()}/ns/mnt"), "use unshare"
    host = socket.gethostname()
    for name in ("etc", "state", "spool"):
        (folder / name).mkdir()
    (folder / "etc" / "slurm.conf").write_text(CONFIG.format(host=host.partition(".")[0], folder=folder))
    (folder / "hosts").write_text(f"127.0.0.1 localhost {host} {host.partition('.')[0]}\n")
    for command in (
        ["ip", "link", "set", "lo", "up"],
        ["ip", "address", "add", "127.0.0.2/8", "dev", "lo"],  # with 127.0.0.1 alone, Slurm resolves no name
        ["mount", "--bind", folder / "etc", "/etc/slurm"],
        ["mount", "--bind", folder / "hosts", "/etc/hosts"],
        ["mungekey", "--create", "--keyfile", folder / "munge.key"],
    ):
        subprocess.run(command, check=True)


@contextlib.contextmanager
def _daemon(folder, *command):
    with (folder / f"{command[0]}.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def _wait_for(is_ready, folder):
    for _ in range(120):
        if is_ready():
            return
        time.sleep(0.5)
    sys.exit("Slurm did not start:\n" + "\n".join(log.read_text() for log in folder.glob("*.log")))


def main():
    folder, command = Path(sys.argv[1]), sys.argv[2:]
    _isolate(folder)
    files = {"key-file": "munge.key", "socket": "munge.sock", "pid-file": "munge.pid", "seed-file": "munge.seed"}
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), PLUGIN]))}
    with _daemon(folder, "munged", "--foreground", *(f"--{flag}={folder / name}" for flag, name in files.items())):
        _wait_for((folder / "munge.sock").exists, folder)
        with _daemon(folder, "slurmctld", "-D"), _daemon(folder, "slurmd", "-D"):
            _wait_for(lambda: "idle" in subprocess.getoutput("sinfo --noheader --format %T").split(), folder)
            return subprocess.run(command, env=environment, timeout=1200).returncode


if __name__ == "__main__":
    sys.exit(main())
