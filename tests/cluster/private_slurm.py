"""A real Slurm with accounting, for the tests alone: a head and two nodes in network namespaces of their own."""

import os
import socket
import subprocess
import tempfile
import warnings
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from workspace import wait_until

HEAD = "10.77.0.1"
NODES = {"n1": "10.77.0.11", "n2": "10.77.0.12"}
CORES = 4  # in all, so that three workers need both nodes
FREEZER = Path("/sys/fs/cgroup/freezer")


def call(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


class Namespaces:
    """A bridge in the head's namespace joins the nodes' to it. They reach nothing else."""

    interface, head = "net0", HEAD

    def __init__(self, stack):
        self.nodes = NODES
        for host in ["head", *NODES]:
            call("ip", "netns", "add", self._name(host))
            stack.callback(call, "ip", "netns", "delete", self._name(host))
            self._ip(host, "link set lo up")
        self._ip("head", "link add net0 type bridge")
        for node in NODES:
            self._ip("head", f"link add {node} type veth peer name net0 netns {self._name(node)}")
            self._ip("head", f"link set {node} master net0 up")
        for host, address in ({"head": HEAD} | NODES).items():
            self._ip(host, f"address add {address}/24 dev net0")
            self._ip(host, "link set net0 up")

    def on(self, host):
        return ["nsenter", f"--net=/run/netns/{self._name(host)}"]

    @contextmanager
    def link_down(self, node):
        self._ip("head", f"link set {node} down")
        try:
            yield
        finally:
            self._ip("head", f"link set {node} up")

    def _name(self, host):
        return f"ctebd-{os.getpid()}-{host}"

    def _ip(self, host, words):
        call("ip", "-netns", self._name(host), *words.split())


class Loopback:
    interface, head = "lo", "127.0.0.1"

    def __init__(self):
        self.nodes = {"n1": self.head}

    def on(self, host):
        return []


class PrivateSlurm:
    """Has the account `physics`, and these partitions: `all`, `hidden`, and `short`, where a job may last an hour.

    The QOS `two` takes two jobs at a time, and `small` only those of an hour and one core.
    """

    def __init__(self, stack):
        self._stack = stack
        try:
            self.network = Namespaces(stack)
        except (AssertionError, FileNotFoundError) as error:
            warnings.warn(f"Slurm has one node only, since network namespaces are not allowed: {error}", stacklevel=1)
            self.network = Loopback()
        self.home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        self.home.chmod(0o755)
        self.configuration = self.home / "slurm.conf"
        self._names = {node: f"{node}-{os.getpid()}" for node in self.network.nodes}  # which name cgroups too
        self._prefix = ["env", f"SLURM_CONF={self.configuration}", f"MYSQL_UNIX_PORT={self.home}/database/socket"]
        self.on_head = [*self.network.on("head"), *self._prefix]
        self._configure()
        self._start_munge()
        self._start_accounting()
        stack.callback(self._remove_cgroups)
        self._start("head", "slurmctld", "-D")
        for node, name in self._names.items():
            self._start(node, "slurmd", "-D", "-N", name)
        self.clear()

    def ask(self, *command):
        """What a command prints on the head node. Nothing, if it fails."""
        return subprocess.run([*self.on_head, *map(str, command)], capture_output=True, text=True).stdout

    def jobs(self, *options):
        listing = self.ask("squeue", "--all", "--noheader", "--format=%i", *options)
        return [word for word in listing.split() if word.isdecimal()]

    def clear(self):
        """Until no job is left and all nodes are idle."""
        if jobs := self.jobs():
            self.ask("scancel", *jobs)
        states = ["sinfo", "--noheader", "--Node", "--partition=all", "--format=%t"]
        wait_until(lambda: self.ask(*states).split() == ["idle"] * len(self._names) and not self.jobs())

    @contextmanager
    def draining(self, partition):
        call(*self.on_head, "scontrol", "update", f"PartitionName={partition}", "State=DRAIN")
        try:
            yield
        finally:
            call(*self.on_head, "scontrol", "update", f"PartitionName={partition}", "State=UP")

    @contextmanager
    def second_cluster(self, name, first_job):
        """With the same accounting, and one node on the head's machine."""
        (home := self.home / name).mkdir()
        controller, node_port = _free_ports(2)
        node = f"{name}-{os.getpid()}"
        own = {"ClusterName": name, "SlurmctldPort": controller, "SlurmdPort": node_port, "FirstJobId": first_job}
        own |= {"StateSaveLocation": home, "SlurmctldPidFile": home / "pid", "ProctrackType": "proctrack/pgid"}
        lines = [f"{key}={value}" for key, value in (self._settings | own).items()]
        lines.append(f"NodeName={node} NodeAddr={self.network.head} CPUs={CORES} RealMemory=32000")
        lines.append("PartitionName=all Nodes=ALL Default=YES")
        (home / "slurm.conf").write_text("\n".join(lines) + "\n")
        (home / "cgroup.conf").write_text((self.home / "cgroup.conf").read_text())
        call(*self.on_head, "sacctmgr", "--immediate", "add", "cluster", name)
        call(*self.on_head, "sacctmgr", "--immediate", "modify", "user", "root", "set", "QOS+=two")
        with ExitStack() as stack:
            for daemon in (["slurmctld", "-D"], ["slurmd", "-D", "-N", node]):
                self._start("head", "env", f"SLURM_CONF={home}/slurm.conf", *daemon, stack=stack)
            wait_until(lambda: "idle" in self.ask("sinfo", f"--clusters={name}", "--format=%t"))
            try:
                yield
            finally:
                self.ask("scancel", f"--clusters={name}", "--user=root")
                wait_until(lambda: not self.jobs(f"--clusters={name}"))

    def _start(self, host, *command, stack=None):
        stack = stack or self._stack
        with (self.home / f"{command[0]}-{host}.log").open("ab") as log:
            command = [*self.network.on(host), *self._prefix, *map(str, command)]
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        stack.callback(daemon.terminate)

    def _start_munge(self):
        (self.home / "key").write_bytes(os.urandom(1024))
        (self.home / "key").chmod(0o600)
        files = {"key-file": "key", "socket": "munge", "pid-file": "munge.pid", "seed-file": "seed"}
        options = [f"--{option}={self.home / name}" for option, name in files.items()]
        self._start("head", "munged", "--foreground", "--force", *options)
        wait_until((self.home / "munge").exists)

    def _start_accounting(self):
        database = self.home / "database"
        database.mkdir(0o700)
        options = ["--no-defaults", f"--datadir={database}", "--innodb-flush-log-at-trx-commit=0"]
        options += ["--innodb-log-file-size=8M", "--innodb-flush-method=nosync", "--debug-no-sync"]
        call("mariadb-install-db", *options, "--user=root", "--skip-test-db", "--skip-name-resolve")
        self._start("head", "mariadbd", *options, "--user=root", "--skip-networking", f"--socket={database}/socket")
        wait_until((database / "socket").exists)
        self._start("head", "slurmdbd", "-D")
        wait_until(lambda: "normal" in self.ask("sacctmgr", "list", "qos"))
        for words in (
            "cluster ctebd",
            "qos two MaxSubmitJobsPerUser=2",
            "qos small MaxWall=60 MaxTRESPerJob=cpu=1",
            "account physics",
            "user root,nobody Account=physics QOS=normal,two",
        ):
            call(*self.on_head, "sacctmgr", "--immediate", "add", *words.split())
        call(*self.on_head, "sacctmgr", "--immediate", "modify", "user", "root", "set", "QOS=normal,two,small")

    def _configure(self):
        host, home, network = socket.gethostname().split(".")[0], self.home, self.network
        controller, node_port, accounting = _free_ports(3)
        shared = {"SlurmUser": "root", "AuthInfo": f"socket={home}/munge"}
        # With either, Slurm kills the rest of a job as soon as its script has ended.
        tracking = "cgroup" if os.access(FREEZER / "tasks", os.W_OK) else "pgid"
        self._settings = settings = shared | {
            "ClusterName": "ctebd",
            "SlurmctldHost": f"{host}({network.head})",
            "SlurmctldPort": controller,
            "SlurmdPort": node_port,
            "StateSaveLocation": home,
            "SlurmdSpoolDir": home / "%n",
            "SlurmctldPidFile": home / "controller.pid",
            "SlurmdPidFile": home / "%n.pid",
            "ProctrackType": f"proctrack/{tracking}",
            "TaskPlugin": "task/none",
            "MpiDefault": "none",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "SlurmdParameters": "config_overrides",
            "ReturnToService": 2,
            "AccountingStorageType": "accounting_storage/slurmdbd",
            "AccountingStorageHost": network.head,
            "AccountingStoragePort": accounting,
            "AccountingStoragePass": home / "munge",
            "AccountingStorageEnforce": "limits,qos",
        }
        if isinstance(network, Loopback):
            settings["CommunicationParameters"] = "NoCtldInAddrAny,NoInAddrAny"
        lines = [f"{key}={value}" for key, value in settings.items()]
        for node, address in network.nodes.items():
            size = f"CPUs={CORES // len(network.nodes)} RealMemory=32000"
            lines.append(f"NodeName={self._names[node]} NodeAddr={address} {size}")
        lines += ["PartitionName=all Nodes=ALL Default=YES", "PartitionName=hidden Nodes=ALL Hidden=YES"]
        lines.append("PartitionName=short Nodes=ALL MaxTime=60")
        self.configuration.write_text("\n".join(lines) + "\n")
        (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        lines = [f"{key}={value}" for key, value in shared.items()]
        lines += [f"DbdHost={host}", f"DbdAddr={network.head}", f"DbdPort={accounting}", f"PidFile={home}/dbd.pid"]
        lines += ["StorageType=accounting_storage/mysql", "StorageHost=localhost", "StorageUser=root"]
        (home / "slurmdbd.conf").write_text("\n".join(lines) + "\n")
        (home / "slurmdbd.conf").chmod(0o600)

    def _remove_cgroups(self):
        for name in self._names.values():
            for folder, _, _ in os.walk(FREEZER / f"slurm_{name}", topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]
