"""A real Dask scheduler and worker processes, all on loopback."""

import json
import os
import pickle
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_families
from distributed import Client, get_worker
from running import attempt, refused, results, whinter

from whinter_cli.analysis.monitor import Monitor
from whinter_cli.errors import WhinterError
from whinter_cli.pipeline import trait_runs
from whinter_cli.scan import remote, tiles
from whinter_cli.scan.cluster import TASK_WORK, ClusterScanner, deal_tiles

pytestmark = pytest.mark.slow

LOOPBACK = [
    "--host",
    "127.0.0.1",
    "--no-dashboard",
    "--dashboard-address",
    "127.0.0.1:0",
    "--scheduler-file",
    "s.json",
]


class Cluster:
    def __init__(self):
        self.workers = []
        self.scheduler = self._start("scheduler", "--port", "0")
        self.client = Client(scheduler_file="s.json", timeout=120, set_as_default=False)

    def _start(self, role, *options):
        line = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *options]
        return subprocess.Popen(line, stderr=subprocess.DEVNULL)

    def add_workers(self, count):
        alive = sum(worker.poll() is None for worker in self.workers)
        self.workers += [
            self._start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", os.getcwd())
            for _ in range(count)
        ]
        self.client.wait_for_workers(alive + count, timeout=120)

    def kill(self, *processes):
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def cluster():
    running = Cluster()
    yield running
    if running.scheduler.poll() is None:
        running.client.close()
    running.kill(running.scheduler, *running.workers)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    whinter(f"simulate --samples 300 --snps 12000 --out {folder}/s")
    line = f"fit --bed {folder}/s --pheno {folder}/s.pheno.tsv --pcs 0 --cv 2 --max-terms 25"
    whinter(f"{line} --out {folder}/local")
    return f"{line} --out m", results(folder / "local")


@pytest.fixture
def in_mid_scan(monkeypatch):
    """Runs an action once, when a scan has finished some tiles and has many to go."""
    monkeypatch.setattr(tiles, "SMALLEST_TILE", 1e8)
    monkeypatch.setattr("whinter_cli.scan.cluster.TASK_WORK", 1e9)
    actions, watch = [], Monitor.__call__

    def act(monitor):
        watch(monitor)
        running = monitor._job.state.running
        if (
            actions
            and running
            and running.scan
            and len(running.scan.branches) > 5000
            and len(running.scan.found) == 3
        ):
            actions.pop()()

    monkeypatch.setattr(Monitor, "__call__", act)
    yield actions.append
    assert not actions


def echo():
    """A search that returns its tile. A worker short of memory pauses within the tile 0."""

    class Echo:  # Local, so that it is pickled whole.
        def run(self, matrix, tile):
            worker = get_worker()
            if tile[0] == 0 and hasattr(worker, "is_short"):
                worker.memory_manager.memory_limit = 1
                while worker.status.name != "paused":
                    time.sleep(0.01)
            return int(tile[0])

    return Echo()


def scan(scanner, values):
    found = dict(scanner.scan(echo(), [np.array([value]) for value in values]))
    return [found[number] for number in range(len(values))]


def load(scanner):
    scanner.load(np.ones((3, 1, 1), np.uint64), 64)


def make_short(cluster, count):
    chosen = list(cluster.client.nthreads())[:count]
    cluster.client.run(lambda dask_worker: setattr(dask_worker, "is_short", True), workers=chosen)


@pytest.mark.parametrize(
    ("work", "threads", "count"), [(0.01, 2, 2), (4.5, 2, 6), (0.01, 256, 24), (100, 2, 24)]
)
def test_every_tile_goes_to_one_task(work, threads, count):
    numbered = {number: np.array([int(work * TASK_WORK / 2400)]) for number in range(3, 27)}
    tasks = deal_tiles(numbered, 100, threads)
    assert [len(task) for task in tasks] == [24 // count] * count
    assert sorted(number for task in tasks for number in task) == list(numbered)


def test_no_message_holds_much_more_than_a_piece_of_the_features(monkeypatch):
    monkeypatch.setattr(remote, "PIECE_BYTES", 10_000)
    plugins = remote.feature_plugins("f", np.ones((1001, 2, 5), np.uint64), 320)
    sizes = [len(pickle.dumps(plugin)) for plugin in plugins.values()]
    assert max(sizes) < 11_000 < 80_080 < sum(sizes)


def test_a_worker_killed_in_mid_scan_changes_nothing(cluster, job, in_mid_scan):
    line, expected = job
    cluster.add_workers(2)
    in_mid_scan(lambda: cluster.kill(cluster.workers[0]))
    assert "which has 2 workers" in whinter(f"{line} --scheduler s.json").err
    assert results("m") == expected


@pytest.mark.parametrize(
    "command",
    ["epistasis --top 40", "epistasis --screen staged", "fit --tune --cv 2 --max-terms 6"],
)
def test_two_workers_search_and_tune_as_threads_do(cluster, command, monkeypatch):
    monkeypatch.setattr(tiles, "SMALLEST_TILE", 1e6)
    monkeypatch.setattr("whinter_cli.scan.cluster.TASK_WORK", 1e7)
    make_families(100, 3, 700, seed=0, effect=2.5).write("c")
    cluster.add_workers(2)
    whinter(f"{command} --bed c --pcs 0 --out local")
    sent, register = [], Client.register_plugin
    monkeypatch.setattr(
        Client,
        "register_plugin",
        lambda *given, **named: (sent.append(type(given[1]).__name__), register(*given, **named)),
    )
    whinter(f"{command} --bed c --pcs 0 --out m --scheduler s.json")
    assert results("m") == results("local")
    assert sent.count("HeldFeatures") == 1


def test_workers_count_the_bits_of_many_samples_as_threads_do(cluster):
    whinter("simulate --samples 8300 --snps 600 --out s")
    line = "fit --bed s --pheno s.pheno.tsv --pcs 0 --cv 0 --no-evidence --max-terms 10"
    whinter(f"{line} --out local")
    cluster.add_workers(1)
    whinter(f"{line} --out m --scheduler s.json")
    assert results("m") == results("local")


def test_workers_count_a_first_look_as_threads_do(cluster):
    whinter("simulate --samples 8300 --snps 600 --out s")
    line = "epistasis --bed s --pheno s.pheno.tsv --pcs 0 --no-mixed --screen staged"
    whinter(f"{line} --out local")
    cluster.add_workers(1)
    assert "The screen is staged" in whinter(f"{line} --out m --scheduler s.json").err
    assert results("m") == results("local")


def test_replacing_every_worker_changes_nothing(cluster, job, in_mid_scan, monkeypatch):
    """The features go in pieces, as a biobank's must, to the first worker and to the late ones."""
    monkeypatch.setattr(remote, "PIECE_BYTES", 100_000)
    line, expected = job
    cluster.add_workers(1)
    in_mid_scan(lambda: (cluster.kill(*cluster.workers), cluster.add_workers(1)))
    whinter(f"{line} --scheduler {json.loads(Path('s.json').read_text())['address']}")
    assert results("m") == expected


def test_workers_keep_the_features_until_a_killed_job_has_gone(cluster):
    def held():
        names = cluster.client.run(lambda dask_worker: list(dask_worker.plugins))
        return [sum(name.startswith("Client-") for name in own) for own in names.values()]

    def wait_for(expected):
        deadline = time.monotonic() + 120
        while held() != expected and time.monotonic() < deadline:
            time.sleep(0.05)
        assert held() == expected

    cluster.add_workers(1)
    script = (
        "import time, numpy as np\n"
        "from whinter_cli.scan import cluster, rounding, tiles\n"
        "query = tiles.Query(rounding.round_dual(np.ones(64), 1, 16), 0.0, 1)\n"
        "with cluster.ClusterScanner('s.json', 120) as scanner:\n"
        "    for fold in range(2):\n"
        "        scanner.load(np.ones((3, 1, 1), np.uint64), 64)\n"
        "        list(scanner.scan(query, [np.array([2])]))\n"
        "    print(flush=True)\n"
        "    time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            cluster.add_workers(1)
            wait_for([1, 1])
        finally:
            process.kill()
    wait_for([0, 0])
    cluster.add_workers(1)
    assert held() == [0, 0, 0]


def test_a_dead_scheduler_leaves_a_checkpoint_for_local_threads(
    cluster, job, in_mid_scan, monkeypatch
):
    line, expected = job
    cluster.add_workers(1)
    monkeypatch.setenv("WHINTER_CHECKPOINT_SECONDS", "0")
    in_mid_scan(lambda: cluster.kill(cluster.scheduler, *cluster.workers))
    done = attempt(f"{line} --scheduler s.json --scheduler-timeout 8")
    assert done.status == 1
    assert "--scheduler s.json: is gone" in done.err
    monkeypatch.delenv("WHINTER_CHECKPOINT_SECONDS")
    assert "Resuming" in whinter(line).err
    assert results("m") == expected


def test_no_workers_and_another_version(cluster, job):
    done = attempt(f"{job[0]} --scheduler s.json --scheduler-timeout 3")
    assert done.status == 1
    assert "no workers for 3 s" in done.err
    cluster.add_workers(1)
    cluster.client.run(exec, "import whinter_cli.scan.remote as c; c.__version__ = '0.0.1'")
    refused(f"{job[0]} --scheduler s.json", "has whinter 0.0.1", "same version")


def test_workers_that_stay_paused_are_an_error(cluster):
    cluster.add_workers(1)
    make_short(cluster, 1)
    with ClusterScanner("s.json", 5) as scanner:
        load(scanner)
        assert scan(scanner, [0]) == [0]
        with pytest.raises(WhinterError, match=r"paused for lack of memory.*--memory-limit"):
            scan(scanner, [1])


def test_the_tiles_of_a_paused_worker_go_to_another(cluster, monkeypatch):
    monkeypatch.setattr(
        "whinter_cli.scan.cluster.deal_tiles",
        lambda tiles, *_: [{number: tile} for number, tile in tiles.items()],
    )
    cluster.add_workers(2)
    make_short(cluster, 1)
    with ClusterScanner("s.json", 120) as scanner:
        load(scanner)
        assert scan(scanner, [0] * 4) == [0] * 4
    workers = cluster.client.scheduler_info()["workers"].values()
    assert sorted(worker["status"] for worker in workers) == ["paused", "running"]


@pytest.mark.parametrize("loser", ["scheduler", "worker"])
def test_features_that_did_not_arrive_are_sent_again(cluster, loser, monkeypatch):
    def fail_once(client, plugin, name=None):
        if name is None:
            return register(client, plugin)
        monkeypatch.setattr(Client, "register_plugin", register)
        if loser == "worker":
            register(client, plugin, name=name)
            cluster.client.run(lambda dask_worker: bool(dask_worker.plugins.pop(name)))
        raise OSError

    register = Client.register_plugin
    cluster.add_workers(1)
    with ClusterScanner("s.json", 120) as scanner:
        load(scanner)
        monkeypatch.setattr(Client, "register_plugin", fail_once)
        assert scan(scanner, [1, 2]) == [1, 2]


def test_features_dropped_with_a_broken_connection_are_sent_again(cluster):
    cluster.add_workers(1)
    with ClusterScanner("s.json", 120) as scanner:
        load(scanner)
        assert scan(scanner, [1]) == [1]
        name, broken = scanner._client.id, scanner._client.scheduler_comm
        cluster.client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.client_comms[name].comm.abort()
        )
        while scanner._client.scheduler_comm is broken or scanner._client.status != "running":
            time.sleep(0.05)
        assert scan(scanner, [2]) == [2]


def test_an_unreachable_scheduler(job):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        refused(
            f"{job[0]} --scheduler {address} --scheduler-timeout 1", address, "cannot be reached"
        )
    refused(f"{job[0]} --scheduler absent.json --scheduler-timeout 0.2", "no scheduler file")


def test_many_traits_run_on_the_workers_whole_or_by_their_scans(cluster, monkeypatch):
    cohort = make_families(100, 2, 40, seed=1).write("c")
    gappy = np.where(np.arange(200) % 7, cohort.y, np.nan)
    cohort.write_table("t.tsv", y=cohort.y, gappy=gappy, minus=-cohort.y, flat=[3] * 200)
    line = "epistasis --bed c --pheno t.tsv --all-traits --top 20"
    expected = whinter(f"{line} --out local").out
    cluster.add_workers(1)
    for out, small in (("whole", trait_runs.SMALL_SCAN), ("scans", 0)):
        monkeypatch.setattr(trait_runs, "SMALL_SCAN", small)
        assert whinter(f"{line} --scheduler s.json --out {out}").out == expected
        for trait in ("y", "gappy", "minus"):
            assert results(f"{out}/{trait}") == results(f"local/{trait}")
        tasks = {
            event[0]
            for event in cluster.client.run_on_scheduler(
                lambda dask_scheduler: list(dask_scheduler.transition_log)
            )
        }
        assert any("scan-" in str(key) for key in tasks) == (out == "scans")
        assert tasks
