"""The same study on several CPU devices, and on two processes that talk over 127.0.0.1 as a Slurm job's tasks."""

import socket

import numpy as np

import ruq_jax as ruq
from tests.support.studied import assert_same, finish, plain, process

_DEVICES = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 3)
import ruq_jax as ruq
from tests.support import studied
fetch, used = jax.device_get, []
def watch(results):
    used.append({one.id for leaf in jax.tree.leaves(results) if isinstance(leaf, jax.Array) for one in leaf.devices()})
    return fetch(results)
jax.device_get = watch
found = {"whole": studied.study(batch_size=4)}
print("split over", len(used[0]), "devices")
for name, runs, devices in (("staged", 384, None), ("last", 5, jax.devices()[2:])):
    used.clear()
    found[name] = studied.study(runs, devices=devices)
    print(name, "on", sorted(set().union(*used)))
ruq.save(sys.argv[1], found)
"""

_HOST = """
import functools, os, sys, time, jax
from jaxlib import _jax
from ruq_jax import cli
address, number, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
# Left alone, Gloo would listen on the address of the machine's name.
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.config.update("jax_num_cpu_devices", 1 + number)
os.environ.update(JAX_COORDINATOR_ADDRESS=address, JAX_COORDINATOR_BIND_ADDRESS=address, SLURM_JOB_ID="1")
os.environ.update(TPU_SKIP_MDS_QUERY="1")  # So that even a cloud machine asks nobody else.
os.environ.update(SLURM_STEP_NODELIST="127.0.0.1", SLURM_NTASKS="2", SLURM_PROCID=str(number), SLURM_LOCALID="0")
assert cli.main("study parabola --method MonteCarlo --runs 5 --distributed --no-cache --json".split()) == 0
import ruq_jax as ruq
from tests.support import studied
from ruq_jax.scheduling import hosts
hosts._MESSAGE_BYTES = 3000
exchange, from_all = hosts.exchange, hosts._from_all
def late_exchange(*arguments):
    time.sleep(number)
    open(f"{folder}/finished{number}", "w").close()
    hosts._from_all = watched
    exchange(*arguments)
def watched(array):
    assert os.path.exists(f"{folder}/finished1"), "A collective began while a process was still at work."
    return from_all(array)
hosts.exchange = late_exchange
whole, single = studied.study(checkpoint=f"{folder}/chunks{number}"), studied.study(1)
ruq.save(f"{folder}/{number}.npz", {"whole": whole, "single": single})
try:
    studied.study(seed=number)
except ValueError as error:
    print(error)
"""


def test_devices_give_the_same_runs(tmp_path):
    with process(_DEVICES, tmp_path / "found.npz") as child:
        assert "split over 3 devices\nstaged on [0, 1, 2]\nlast on [2]" in finish(child)
    found = ruq.load(tmp_path / "found.npz")
    assert_same(found["whole"], plain())
    assert_same(found["staged"][:75], plain())
    assert_same(found["last"], plain()[:5])


def test_hosts_share_the_work_and_each_gets_the_whole_study(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with process(_HOST, address, 0, tmp_path) as first, process(_HOST, address, 1, tmp_path) as second:
        printed = [finish(first), finish(second)]
    assert ['"runs": 5' in text for text in printed] == [True, False]
    for number, share in enumerate([slice(0, 37), slice(37, 75)]):
        found = ruq.load(tmp_path / f"{number}.npz")
        assert_same(found["whole"], plain())
        assert_same(found["single"], plain()[:1])
        chunks = [ruq.load(path).log_pf for path in sorted((tmp_path / f"chunks{number}").glob("*.npz"))]
        np.testing.assert_allclose(np.concatenate(chunks), plain().results.log_pf[share], rtol=1e-12)
        assert "Process 1 was given another key" in printed[number]
