"""On a real Ray: a cluster of two nodes on this machine, and one that starts by itself.

A worker takes seconds to start, so each test asks much of one run.
"""

import ipaddress
import os
import random
import signal
import socket
import subprocess
import sys
import time
import traceback

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors, io
from ptasync.cluster import local_ray
from tests.directors.pn import test_kahn as kahn
from tests.directors.pn.networks import pipeline

ray = pytest.importorskip("ray", reason="the extra `ray` is not installed")
psutil = pytest.importorskip("psutil", reason="this Ray does not bring psutil along")

# Ray leaves files and child processes to the garbage collector, and warns of its future.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
    "ignore::FutureWarning:ray",
)

QUICK_TO_MOURN = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 200,
    "health_check_timeout_ms": 10_000,
    "health_check_failure_threshold": 3,
}
SMALL = {"num_cpus": 1, "object_store_memory": 80 * 2**20}

MODEL = """
import ptasync as pt
from ptasync import actors
from neighbour import WORD

class Far(pt.Actor):
    input = pt.Input()

    def fire(self):
        if self.input.value == 100:
            print(WORD)

    def wrapup(self):
        print("wrapped up", end="")

model = pt.Composite("m", pt.PN())
model.chain(model.add(actors.Ramp()), model.add(pt.remote(Far())))
"""


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture(scope="module", autouse=True)
def home(tmp_path_factory):
    """Ray keeps a token there. With a new one, every machine sees Ray's first start."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(folder := tmp_path_factory.mktemp("home")))
        yield folder


def test_a_closed_port_is_refused_at_once():
    model, _ = pipeline(actors.Iterate([1]), pt.remote(actors.Scale(2)))
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(pt.ModelError, match=f"cannot reach Ray at '{address}'.*refused"):
            pt.run(model, cluster=address)
    assert not ray.is_initialized()


def test_a_local_ray_keeps_to_this_machine_and_ctrl_c_leaves_nothing(tmp_path, home):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "neighbour.py").write_text("WORD = 'running'")
    program = "import sys; from ptasync.cli import main; sys.exit(main())"
    with subprocess.Popen(
        [sys.executable, "-c", program, "run", tmp_path / "model.py"],
        env={name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as child:
        try:
            assert child.stdout.readline() == "running\n"
            family = [psutil.Process(child.pid), *psutil.Process(child.pid).children(True)]
            commands, hosts = [], set()
            for process in filter(is_alive, family):
                commands += process.cmdline()[:3]
                for link in process.net_connections():
                    hosts |= {
                        end.ip.removeprefix("::ffff:") for end in (link.laddr, link.raddr) if end
                    }
            os.killpg(child.pid, signal.SIGINT)
            out, err = child.communicate(timeout=30)
        finally:
            child.kill()
    assert hosts and all(ipaddress.ip_address(host).is_loopback for host in hosts), hosts
    assert not [word for word in commands if word.endswith("dashboard.py") or "usage" in word]
    assert (child.returncode, out) == (130, "wrapped up")
    notice = f"Generated new authentication token and saved to {home / '.ray' / 'auth_token'}"
    assert [line for line in err.splitlines() if not line.endswith(notice)] == []
    eventually(lambda: not any(map(is_alive, family)))


@pytest.fixture(scope="module")
def nodes():
    from ray.cluster_utils import Cluster

    handler, environment = signal.getsignal(signal.SIGTERM), dict(os.environ)
    with local_ray.kept_to_this_machine():
        made = Cluster()
        try:
            made.add_node(
                resources={"near": 9},
                include_dashboard=False,
                _system_config=QUICK_TO_MOURN,
                **SMALL,
            )
            local_ray.connect(made.address)
            yield made
        finally:
            ray.shutdown()
            made.shutdown()
            signal.signal(signal.SIGTERM, handler)
    for name in os.environ.keys() - environment.keys() - {"PYTEST_CURRENT_TEST"}:
        del os.environ[name]


@pytest.fixture
def cluster(nodes):
    """The address of a head and a second node. No actor may outlive the test."""
    if not nodes.worker_nodes:
        nodes.add_node(resources={"far": 9}, **SMALL)
    yield nodes.address
    eventually(lambda: {a["State"] for a in ray._private.state.actors().values()} <= {"DEAD"})


def on(node, actor):
    return pt.remote(actor, worker=node, resources={node: 0.01})


def test_random_networks_with_cycles_give_the_streams_of_one_process(cluster):
    def build():
        model, sinks = pt.Composite("m", pt.PN(capacity=1, on_deadlock="stop")), []
        for seed in range(20):
            dice = random.Random(seed)
            kinds, links = kahn.network(dice)
            members = [model.add(kahn.actor_for(kind, dice)) for kind in kinds]
            for (reader, port), ((writer, output), initial) in links.items():
                ends = getattr(members[writer], output), getattr(members[reader], port)
                model.connect(*ends, initial=initial)
            for member in members:
                if (node := dice.choice(["near", "far", None])) is not None:
                    on(node, member)
                for output in (member.x, member.y):
                    sinks.append(model.add(actors.Recorder()))
                    model.connect(output, sinks[-1].input)
        return model, sinks

    outcomes = []
    for where in (False, cluster):
        model, sinks = build()
        outcomes.append((pt.run(model, cluster=where).reason, [sink.values for sink in sinks]))
    assert outcomes[0] == outcomes[1]
    assert sum(map(len, outcomes[0][1])) > 500


def node_id():
    return ray.get_runtime_context().get_node_id()


def describe_array(array):
    """Shared memory shows as a mapping of the object store's file."""
    address = array.__array_interface__["data"][0]
    spans = psutil.Process().memory_maps(grouped=False)
    bounds = ([int(end, 16) for end in s.addr.split("-")] for s in spans if "plasma" in s.path)
    stored = any(low <= address < high for low, high in bounds)
    return node_id(), stored, array.flags.writeable, array.sum()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads a process's memory maps")
def test_resources_choose_the_node_and_arrays_go_through_the_object_store(cluster, nodes):
    make = on("near", actors.Map(lambda size: np.full(size, float(node_id() == head))))
    head, (far,) = nodes.head_node.node_id, [node.node_id for node in nodes.worker_nodes]
    model, sink = pipeline(actors.Iterate([10**6] * 3), make, on("far", actors.Map(describe_array)))
    pt.run(model, cluster=cluster, backend="trio")
    assert sink.values == [(far, True, False, 10**6)] * 3


def invert(number):
    return 1 / number


def test_a_remote_error_has_its_actor_and_its_traceback(cluster):
    model, _ = pipeline(actors.Iterate([1, 0]), on("far", actors.Map(invert)))
    with pytest.raises(pt.ActorError, match="'map'") as caught:
        pt.run(model, cluster=cluster)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert "return 1 / number" in "".join(traceback.format_exception(caught.value))


class Deaf(pt.Actor):
    """Breaks the reception of messages in its own worker."""

    input, output = pt.Input(), pt.Output()

    def initialize(self):
        from ptasync.cluster.worker import WorkerPart

        WorkerPart.arrive = lambda part, message: invert(0)


def test_a_message_that_cannot_be_delivered_does_not_hang_the_run(cluster):
    model, _ = pipeline(actors.Iterate([1]), on("near", Deaf()))
    with pytest.raises(pt.WorkerLostError, match=r"'near' was lost.*ZeroDivisionError"):
        pt.run(model, cluster=cluster)


def test_another_cluster_than_the_connected_one_is_refused(cluster):
    with pytest.raises(pt.ModelError, match=f"connected to the one at {cluster}"):
        local_ray.connect("local")


class Saboteur(pt.Listener):
    """Kills the second node once, at the first sum after `ready` holds."""

    ports = ("accumulator.output",)

    def __init__(self, nodes, ready, replace):
        self.nodes, self.ready, self.replace, self.heard = nodes, ready, replace, []

    def on_token(self, port, time, microstep, value):
        self.heard.append(value)
        if self.ready and self.ready(value):
            self.ready = None
            self.nodes.remove_node(*self.nodes.worker_nodes, allow_graceful=False)
            if self.replace:
                self.nodes.add_node(resources={"far": 9}, **SMALL)


def summing(count):
    return pipeline(actors.Iterate(range(count)), on("far", actors.Accumulator()), capacity=16)


def test_a_run_with_checkpoints_outlives_a_node(cluster, nodes, tmp_path, caplog):
    model, sink = summing(3000)
    model.connect(model["accumulator"].output, model.add(io.WriteLines(tmp_path / "out")).input)
    saboteur = Saboteur(nodes, lambda total: total > 10**6, replace=True)
    options = pt.Checkpoints(tmp_path / "saved", every=0.02)
    result = pt.run(model, cluster=cluster, checkpoint=options, listeners=[saboteur])
    expected = np.cumsum(range(3000)).tolist()
    assert (result.reason, sink.values) == ("finished", expected)
    assert list(map(int, (tmp_path / "out").read_text().split())) == expected
    assert "'far' was lost" in caplog.text
    assert saboteur.heard.count(1) == 1  # it did not start over


def test_a_killed_node_is_an_error_that_names_what_it_held(cluster, nodes, capsys):
    saboteur = Saboteur(nodes, lambda total: total > 1000, replace=False)
    with pytest.raises(pt.WorkerLostError, match="'far' was lost, with accumulator") as caught:
        pt.run(summing(10**9)[0], cluster=cluster, listeners=[saboteur])
    assert caught.value.actors == ("accumulator",)
    assert capsys.readouterr().out == ""


def test_a_sweep_on_ray_gives_the_table_of_a_local_one(cluster):
    def build(gain):
        noisy = [actors.Gaussian(), actors.Scale(gain)]
        return pipeline(*noisy)[0]

    options = {"seeds": 3, "iterations": 5, "workers": 1, "progress": False}
    here, there = (
        pt.sweep(build, {"gain": [1, 2]}, cluster=c, **options) for c in (False, cluster)
    )
    assert list(there) == list(here)
    assert [row["error"] for row in there] == [None] * 6
