"""A real SLURM of one node, in a temporary folder and on the loopback address."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest
from clusters import wait_for

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "scancel", "sinfo", "squeue")
SEARCHED = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])

# The node claims more than the machine may have. Jobs in the queue `closed` never start.
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
PlugStackConfig={folder}/plugstack.conf
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=5
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=4 RealMemory=16000
PartitionName=short Nodes=node MaxTime=04:00:00 Default=YES
PartitionName=closed Nodes=node State=DOWN
"""


def listening(processes):
    """The hosts on which any of these accept connections."""
    return {c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"}


def free_ports(address, count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((address, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


class Slurm:
    def __init__(self, folder, address):
        self.folder, self.address, self.daemons = folder, address, []
        self._file = str(folder / "slurm.conf")

    @property
    def environment(self):
        """Leads SLURM's commands here, whatever queue the machine belongs to."""
        foreign = ("SLURM", "SBATCH_", "SCANCEL_", "SINFO_", "SQUEUE_")
        kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        return kept | {"SLURM_CONF": self._file, "PATH": SEARCHED}

    def call(self, *command):
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def jobs(self, *options):
        """The state of each job that has not ended, by its number."""
        lines = self.call("squeue", "--noheader", "--format=%i %T", *options).splitlines()
        return dict(line.split() for line in lines)

    def processes(self):
        """The daemons and the jobs. A job's processes do not descend from slurmd."""
        marks = {"SLURM_CONF": self._file, "SLURMD_NODENAME": "node"}.items()
        found = [
            p
            for p in psutil.process_iter(["environ"])
            if marks <= (p.info["environ"] or {}).items()
        ]
        return [*self.daemons, *found]

    def clear(self):
        if jobs := self.jobs():
            self.call("scancel", "--quiet", *jobs)
        wait_for(lambda: not self.jobs())

    def _spawn(self, *command):
        with (self.folder / f"{command[0]}.log").open("w") as log:
            self.daemons.append(
                psutil.Popen(command, stdout=log, stderr=log, env=self.environment, cwd=self.folder)
            )

    def _await(self, condition):
        def met():
            logs = [log.read_text() for log in self.folder.glob("*.log")]
            assert all(daemon.poll() is None for daemon in self.daemons), "\n".join(logs)
            return condition()

        wait_for(met, 60)

    def start(self):
        folder = self.folder
        Path(self._file).write_text(
            CONFIGURATION.format(
                host=socket.gethostname().split(".")[0],
                address=self.address,
                ports=free_ports(self.address, 2),
                user=getpass.getuser(),
                folder=folder,
            )
        )
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._spawn("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        self._await((folder / "munge.socket").exists)
        self._spawn("slurmctld", "-D")
        self._await(lambda: listening(self.daemons))
        self._spawn("slurmd", "-D", "-N", "node")
        self._await(lambda: self.call("sinfo", "-h", "-p", "short", "-o", "%T") == "idle\n")
        assert listening(self.daemons) == {self.address}

    def stop(self):
        for daemon in reversed(self.daemons):
            daemon.terminate()
            try:
                daemon.wait(10)
            except psutil.TimeoutExpired:
                daemon.kill()
                daemon.wait()


@contextmanager
def running_slurm():
    """Skips the test where SLURM is not installed, or cannot be kept off the network."""
    if lacking := [name for name in PROGRAMS if not shutil.which(name, path=SEARCHED)]:
        pytest.skip(
            f"SLURM is not installed (no {', '.join(lacking)}); "
            "Debian's packages are slurmctld, slurmd, slurm-client and munge"
        )
    # The daemons can be bound to no other address than that of the machine's name.
    try:
        address = socket.gethostbyname(socket.gethostname())
    except OSError:
        address = ""
    if not address.startswith("127."):
        pytest.skip(
            "SLURM would listen on the network: this machine's name is not a loopback address"
        )
    # Not pytest's folder: munged wants a short path to its socket, which everyone can follow.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder, ExitStack() as stack:
        os.chmod(folder, 0o755)
        slurm = Slurm(Path(folder), address)
        stack.callback(slurm.stop)
        slurm.start()
        stack.callback(slurm.clear)
        yield slurm
