"""Dask on 127.0.0.1: two worker processes, a worker that dies, no workers, and no scheduler."""

import dataclasses
import os
import signal
import socket

import distributed
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.execution import cluster as clusters
from snd_jax.execution.cluster import Cluster, connect
from snd_jax.search import driver, fallback
from snd_jax.study import runner
from snd_jax.study.cases import load_study
from snd_jax.study.folder import Folder
from tests.execution import cases

pytestmark = pytest.mark.usefixtures("shared_programs")


@pytest.fixture(scope="module")
def cluster(shared_programs):
    for name in cases.CONFIGS:
        cases.expected(name)  # compiles for the workers too
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clusters, "core_count", lambda: 2)
        with connect("local") as own:
            yield own


def on_submitting(monkeypatch, cluster, action):
    """Call `action` with the futures so far, each time that there is one more. Gives that list."""
    futures = []

    def submit(*job):
        futures.append(Cluster.submit(cluster, *job))
        action(futures)
        return futures[-1]

    monkeypatch.setattr(cluster, "submit", submit)
    return futures


@pytest.mark.parametrize("name", cases.CONFIGS)
def test_two_workers_give_the_answers_of_one_device(cluster, monkeypatch, name):
    futures = on_submitting(monkeypatch, cluster, lambda _: None)
    cases.assert_expected(name, cases.answer(name, cluster=cluster))
    assert cluster.workers == 2
    assert sum(future.status == "finished" for future in futures) >= 2


def test_workers_take_whole_runs_in_turns_that_are_saved(cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "FIRST_TURN", 0.0)
    study = load_study(cases.write(tmp_path, "enumerate", sweep={"limits.budget": [70, 40, 45, 50]}))
    folder = Folder(tmp_path / "out", study.resolved())

    for number, record in runner.runs(study, Builder(), folder, folder.begin(False), cluster=cluster):
        if number == 0:  # leave as Ctrl-C would, once the long run has had a turn
            assert (record["status"], record["stopped"]) == ("feasible", "interrupt")
            assert folder.search_file(0).exists()
            break
    kept = folder.begin(resume=True)
    records = kept | dict(runner.runs(study, Builder(), folder, kept, cluster=cluster))

    assert records[0]["history"][0] == record["history"][0]
    assert folder.begin(resume=True) == records
    alone = dict(runner.runs(study, Builder(), Folder(tmp_path / "alone", study.resolved()), {}))
    for key in ("sweep", "status", "value", "sensors", "runners_up"):
        assert [records[number][key] for number in range(4)] == [alone[number][key] for number in range(4)]
    assert records[0]["evaluated"] == cases.expected("enumerate")["evaluated"]


def test_a_worker_that_lacks_the_device_says_so(cluster):
    assert cluster.hardware()["workers"] == 2
    with pytest.raises(snd.InputError, match=r"on a worker: --device gpu: JAX finds no GPU"):
        Cluster(cluster.client, "gpu").hardware()


def test_another_version_on_the_cluster_is_refused(cluster, monkeypatch):
    monkeypatch.setattr(clusters, "__version__", "0.0.1")
    with pytest.raises(snd.InputError, match=r"has snd_jax .*, not 0\.0\.1 as here"):
        clusters._check_installed(cluster.client, "local")


def test_everything_listens_on_the_loopback_address_only(cluster):
    import psutil  # comes with Dask

    processes = [psutil.Process(pid) for pid in (os.getpid(), *cluster.client.run(os.getpid).values())]
    listening = [own for each in processes for own in each.net_connections() if own.status == "LISTEN"]
    assert {own.laddr.ip for own in listening} == {"127.0.0.1"}


@pytest.mark.parametrize("name", cases.CONFIGS)
def test_losing_a_worker_changes_nothing(cluster, monkeypatch, name):
    cluster.client.wait_for_workers(2, timeout=100)
    pids, killed = cluster.client.run(os.getpid), []
    for pid in pids.values():
        os.kill(pid, signal.SIGSTOP)  # so that the piece is certainly unfinished when its worker dies

    def kill_the_busy_one(_):
        while not killed:
            busy = [worker for worker, keys in cluster.client.processing().items() if keys]
            killed.extend(busy[:1])
            for worker, pid in pids.items() if busy else ():
                os.kill(pid, signal.SIGKILL if worker == busy[0] else signal.SIGCONT)

    on_submitting(monkeypatch, cluster, kill_the_busy_one)
    try:
        cases.assert_expected(name, cases.answer(name, cluster=cluster))
    finally:
        for worker in pids.keys() - set(killed):
            os.kill(pids[worker], signal.SIGCONT)
    assert killed[0] not in cluster.client.nthreads()


@pytest.fixture
def deserted():
    """A scheduler with no workers, and a client of it."""
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **addresses) as local,
        distributed.Client(local.scheduler_address, timeout=2, set_as_default=False) as client,
    ):
        yield local, Cluster(client)


def test_ctrl_c_with_every_worker_gone_gives_the_best_so_far_and_a_true_bound(deserted, monkeypatch):
    monkeypatch.setattr(clusters, "GRACE_SECONDS", 0.0)
    on_submitting(
        monkeypatch, deserted[1], lambda sent: len(sent) == 1 and signal.raise_signal(signal.SIGINT)
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = driver.run(*cases.built("exact"), cluster=deserted[1])
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, result.stopped) == ("feasible", "interrupt")
    assert result.bound < cases.expected("exact")["figures"][0] <= result.value + 1e-9


def test_the_time_limit_holds_with_every_worker_gone(deserted, monkeypatch):
    monkeypatch.setattr(clusters, "GRACE_SECONDS", 0.0)
    problem, settings = cases.built("enumerate")
    result = driver.run(problem, dataclasses.replace(settings, time_limit=0), cluster=deserted[1])
    assert (result.status, result.stopped) == ("feasible", "time_limit")
    assert problem.feasible(result.mask) and fallback.BY_GREEDY in result.notes


def test_a_lost_scheduler_is_a_clear_error(deserted, monkeypatch):
    on_submitting(monkeypatch, deserted[1], lambda _: deserted[0].close())
    with pytest.raises(snd.InputError, match=r"scheduler was lost\. --resume"):
        cases.answer("enumerate", cluster=deserted[1])


def test_a_scheduler_with_no_worker_is_a_clear_error(deserted, monkeypatch):
    monkeypatch.setattr(clusters, "WORKER_SECONDS", 0.1)
    with pytest.raises(snd.InputError, match="no worker joined"), connect(deserted[0].scheduler_address):
        pass


def test_an_address_with_no_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(snd.InputError, match="no Dask scheduler answers"), connect(address):
            pass
