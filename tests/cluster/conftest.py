"""A Slurm cluster of one node, whose daemons, keys and files all belong to the test."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from support import ENVIRONMENT, wait_for

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=pmi2
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes=node Default=YES
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def slurm():
    """The environment in which Slurm's commands reach it."""
    folder = Path(tempfile.mkdtemp(prefix="slurm"))  # pytest's own paths are too long for a socket
    folder.chmod(0o755)
    ports = {"controller_port": free_port(), "node_port": free_port()}
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, user=getpass.getuser(), folder=folder, **ports))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    environment = ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": f"{ENVIRONMENT['PATH']}:/usr/sbin"}
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]

    def is_idle():
        return "idle" in subprocess.run(["sinfo"], env=environment, capture_output=True, text=True).stdout

    daemons = []
    try:
        munge = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
        daemons.append(subprocess.Popen(munge, env=environment))
        wait_for((folder / "munge.socket").exists)
        daemons.append(subprocess.Popen(["slurmctld", "-D"], env=environment))
        daemons.append(subprocess.Popen(["slurmd", "-D", "-N", "node"], env=environment))
        wait_for(is_idle)
        yield environment
        subprocess.run(["scancel", "--me", "--signal=KILL", "--full"], env=environment)
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait()
        shutil.rmtree(folder)
