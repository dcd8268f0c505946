import contextlib
import dataclasses
import errno
import json
import math
import os
import shutil
import signal
import threading
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer.autoguide import init_to_value

from pyro_sshmc import CheckpointError
from pyro_sshmc.runs.checkpoints import files, fingerprint
from pyro_sshmc.runs.checkpoints import folder as checkpoint
from pyro_sshmc.runs.record import Record
from tests.runs.checkpoints import write_format_1
from tests.runs.models import (
    DATA,
    EFFECT,
    ERROR,
    after_piece,
    assert_same_run,
    assert_schools_posterior,
    die_in_a_write,
    draws,
    eager,
    press_ctrl_c,
    run,
    runner,
    schools,
    warm_context,
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "lock"}


def short(path, num_samples=4, warmup_steps=0, num_chains=1, **options):
    return run(num_samples, warmup_steps, num_chains, **{"kernel": eager(), "checkpoint": path, **options})


@contextlib.contextmanager
def refused(folder, message):
    before = contents(folder)
    with pytest.raises(CheckpointError, match=message):
        yield
    assert contents(folder) == before


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """It has a save after every draw."""
    path = tmp_path_factory.mktemp("saved")
    return path, short(path, checkpoint_interval=0)


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run")


def test_a_run_extends_and_reloads(tmp_path, unbroken):
    run(70, checkpoint=tmp_path, chain_method="sequential")
    assert_same_run(run(checkpoint=str(tmp_path), seed=None, chain_method="threads"), unbroken)
    before = contents(tmp_path)
    assert torch.equal(draws(run(50, checkpoint=tmp_path))["theta"], draws(unbroken)["theta"][:, :50])
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("chain_method", "iteration"), [("vectorized", 60), ("threads", 160)])
def test_ctrl_c_resumes_exactly(tmp_path, monkeypatch, chain_method, iteration):
    expected = run(chain_method=chain_method, thinning=3)
    after_piece(monkeypatch, press_ctrl_c, iteration)
    with pytest.raises(KeyboardInterrupt):
        run(10**6, checkpoint=tmp_path, chain_method=chain_method, thinning=3, checkpoint_interval=1e-4)
    assert list(tmp_path.glob("state-*"))
    assert_same_run(run(checkpoint=tmp_path, thinning=3), expected)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_run_killed_in_mid_write_resumes_exactly(tmp_path, unbroken):
    """It is killed in warm-up, and again after it. Each kill leaves the file being written cut short."""
    iterations = []
    for writes in (int(np.random.default_rng(0).integers(4, 8)), 13):
        process = warm_context().Process(target=die_in_a_write, args=(tmp_path, writes))
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        iterations.append(max(np.load(path)["mark"][1] for path in tmp_path.glob("state-0-?.npz")))
    assert 0 < iterations[0] < 150 and iterations[1] > iterations[0]
    assert_same_run(run(checkpoint=tmp_path), unbroken)


@pytest.mark.parametrize("name", ["state-0-b.npz", "draws-0.bin"])
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_torn_last_write_falls_back(saved, original, name, damage):
    content = bytearray((saved / name).read_bytes())
    content[200 if name.startswith("state") else -3] ^= 0xFF
    (saved / name).write_bytes(content if damage == "flipped" else content[:-20])
    with pytest.warns(UserWarning, match="torn.*transition 3"):
        assert_same_run(short(saved), original[1])
    assert (saved / "draws-0.bin").read_bytes() == (original[0] / "draws-0.bin").read_bytes()


def test_damage_beyond_the_last_write_is_refused(saved):
    (saved / "draws-0.bin").write_bytes(b"")
    with refused(saved, "neither of the last two saves"):
        short(saved)


def test_a_pickle_in_a_state_is_not_executed(saved, original, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "executed"),)

    np.savez(saved / "state-0-b.npz", mark=np.array([Marker()], dtype=object))
    with pytest.warns(UserWarning, match="torn"):
        assert_same_run(short(saved), original[1])
    assert not (tmp_path / "executed").exists()


def test_a_save_does_not_grow_with_the_run(tmp_path):
    sizes = []
    for count in (100, 3000):
        run(count, checkpoint=tmp_path)
        sizes.append(max(path.stat().st_size for path in tmp_path.glob("state-*")))
    assert sizes[1] <= sizes[0]
    manifest = json.loads((tmp_path / "run.json").read_text())
    assert (tmp_path / "draws-1.bin").stat().st_size == 3000 * (10 + len(manifest["statistics"])) * 8


@pytest.mark.parametrize("syncs", [0, 1])
def test_a_full_disk_raises_and_keeps_what_was_saved(saved, monkeypatch, syncs):
    expected, allowed = short(None, 6), iter(range(syncs))

    def full(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    mcmc = runner(6, 0, 1, kernel=eager(), checkpoint=saved)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*is kept") as caught:
        patch.setattr(os, "fsync", full)
        mcmc.run(*DATA)
    assert caught.value.errno == errno.ENOSPC and not list(saved.glob("*.tmp"))
    assert_same_run(mcmc, expected)
    assert_same_run(short(saved, 6), expected)


def test_a_save_that_fails_in_mid_run_stops_the_run(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0.0)
    monkeypatch.setattr(files, "append", full)
    mcmc = runner(10_000, 0, 1, kernel=eager(), checkpoint=tmp_path)
    with pytest.raises(OSError, match="No space"):
        mcmc.run(*DATA)
    assert 0 < len(mcmc.get_samples()["mu"]) < 10_000


def test_sampling_goes_on_while_the_disk_is_busy(tmp_path, monkeypatch):
    append, sampled, waits = files.append, threading.Event(), []

    def slow(*arguments):
        waits.append(sampled.wait(30))
        append(*arguments)

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0.0)
    monkeypatch.setattr("pyro_sshmc.runs.mcmc.SECONDS_A_TURN", 0.0)
    monkeypatch.setattr(files, "append", slow)
    after_piece(monkeypatch, sampled.set, 6)
    first = short(tmp_path, 6)
    assert len(waits) >= 2 and all(waits)
    assert_same_run(short(tmp_path, 6), first)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
def test_ctrl_c_in_the_last_save_stores_no_changed_draws(saved, monkeypatch):
    """The run then constrains its draws in place, under the thread that is writing them."""
    expected, constrained = short(None, 6), threading.Event()
    append, finish = files.append, Record.finish

    def interrupted(*arguments):
        time.sleep(0.1)  # So that the run is waiting for this save.
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        constrained.wait(30)
        append(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", math.inf)
        patch.setattr(files, "append", interrupted)
        patch.setattr(Record, "finish", lambda record: (finish(record), constrained.set())[0])
        short(saved, 6)
    assert_same_run(short(saved, 6), expected)


@pytest.mark.skipif(os.name != "posix", reason="only there can a folder be synced")
def test_the_folder_is_synced_after_a_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "state", []
    monkeypatch.setattr(os, "fsync", lambda each: synced.append((os.fstat(each).st_ino, path.exists())))
    files.replace(path, b"new")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_appended_bytes_arrive_in_order(tmp_path):
    generator, path, expected = np.random.default_rng(0), tmp_path / "bytes", b""
    for _ in range(6):
        lengths = generator.choice([1, 511, 512, 2**17, 2**17 + 512, 300_001], 3)
        parts = [generator.normal(size=(length, 1)) for length in lengths]
        start = int(generator.integers(len(expected) + 1))
        files.append(path, start, parts)
        expected = expected[:start] + b"".join(part.tobytes() for part in parts)
        assert path.read_bytes() == expected


def other_prior(effect, error):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.01))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("school", len(effect)):
        pyro.sample("effect", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), error), obs=effect)


def another_site(*data):
    schools(*data)
    pyro.sample("extra", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": (EFFECT, ERROR + 1e-12)}, r": the data differ \(argument 'error'\)\. It"),
        ({"data": (EFFECT[:7], ERROR[:7])}, r": the data differ \(argument 'effect', 'error'\)\. It"),
        ({"kernel": eager(other_prior)}, r": the model differs \(the density of site 'mu',[^)]*\)\. It"),
        ({"kernel": eager(another_site)}, r": the model differs \(.*site 'extra'\)\. It"),
        ({"kernel": eager(target_accept_prob=0.91)}, r": the settings differ \(target_accept_prob was"),
        ({"kernel": eager(max_tree_depth=10)}, "max_tree_depth was 2, and is now 10"),
        ({"kernel": eager(init_strategy=init_to_value(values={}))}, "init_strategy was None"),
        ({"seed": 5}, "seed was 1, and is now 5"),
        ({"warmup_steps": 3}, "warmup_steps was 0"),
        ({"num_chains": 2}, "num_chains was 1"),
        ({"thinning": 2}, "thinning was 1"),
        ({"save_params": ["mu"]}, "save_params was None"),
        ({"data": (EFFECT + 1, ERROR), "thinning": 2}, "the data differ .* and the settings differ"),
    ],
)
def test_another_run_is_refused_with_what_differs(saved, options, message):
    with refused(saved, message):
        short(saved, **options)


def test_what_functions_close_over_is_compared(tmp_path):
    def go(effect=EFFECT, error=ERROR, mass=1.0, **options):
        kernel = eager(
            lambda: schools(effect, error),
            param_mass=lambda hyper: {"theta": mass / hyper["tau"]},
            num_steps=1,
        )
        short(tmp_path, 2, 0, 2, kernel=kernel, data=(), **{"chain_method": "sequential", **options})

    go()
    for options, message in [
        ({"effect": EFFECT.flip(0)}, r"the data differ \(the values observed at site 'effect'\)"),
        ({"error": ERROR + 0.01}, r"the model differs \(the density of site 'effect'"),
        ({"mass": 2.0}, r"the settings differ \(param_mass gives other values\)"),
        ({"chain_method": "vectorized"}, "chain_method was not 'vectorized'"),
    ]:
        with refused(tmp_path, message):
            go(**options)


def test_a_model_that_runs_only_far_from_the_origin_is_still_compared(tmp_path):
    def go(scale):
        def model():
            x = pyro.sample("x", dist.Normal(100.0, scale))
            torch.linalg.cholesky((x - 50).reshape(1, 1))

        kernel = eager(model, init_strategy=init_to_value(values={"x": torch.tensor(100.0)}))
        short(tmp_path, kernel=kernel, data=())

    go(1.0)
    go(1.0)
    with refused(tmp_path, "the model differs"):
        go(2.0)


def test_the_same_model_written_otherwise_resumes(saved):
    def rewritten(y, sigma):
        location = pyro.sample("mu", dist.Normal(0.0, 5.0))
        spread = pyro.sample("tau", dist.HalfCauchy(5.0))
        pyro.deterministic("variance", spread**2)
        with pyro.plate("school", 8):
            theta = pyro.sample("theta", dist.Normal(location, spread))
            pyro.sample("effect", dist.Normal(theta, sigma), obs=y)

    mcmc = runner(6, 0, 1, kernel=eager(rewritten), checkpoint=saved)
    mcmc.run(sigma=ERROR.clone(), y=EFFECT.clone())
    assert_same_run(mcmc, short(None, 6))


def rewrite_manifest(folder, change):
    manifest = json.loads((folder / "run.json").read_text())
    change(manifest)
    (folder / "run.json").write_text(json.dumps({**manifest, "checksum": checkpoint._checksum(manifest)}))


def test_another_release_or_device_may_have_written_it(saved):
    def change(manifest):
        del manifest["settings"]["integrator"]
        manifest["defaults"].remove("integrator")
        manifest["settings"]["target_accept_prob"] = 0.123  # It was the default then.
        manifest["statistics"][3] = "retired"
        manifest["device"] = "cuda"

    rewrite_manifest(saved, change)
    mcmc = short(saved, 6)
    assert torch.equal(draws(mcmc)["mu"], draws(short(None, 6))["mu"])
    assert np.isnan(mcmc.finished.chains[0].per_draw["lp"]).tolist() == [True] * 4 + [False] * 2
    with refused(saved, "integrator was 'unset'"):
        short(saved, kernel=eager(integrator="alternating"))


@pytest.mark.parametrize("change", ["renamed", "other coordinates"])
def test_a_state_that_no_longer_fits_warms_up_again(tmp_path, change):
    first = run(20, 300, 1, checkpoint=tmp_path)
    for path in tmp_path.glob("state-*"):
        state = dict(np.load(path))
        if change == "renamed":
            state["current.place"] = state.pop("current.position")
        else:
            state["current.position"] += 5
        np.savez(path, **state)
    with pytest.warns(UserWarning, match="warm up again"):
        mcmc = run(3000, 300, 1, checkpoint=tmp_path)
    theta = draws(mcmc)["theta"]
    assert (
        torch.equal(theta[:, :20], draws(first)["theta"])
        and not torch.isin(theta[:, 21:], theta[:, :19]).any()
    )
    assert_schools_posterior(mcmc.get_samples())


def test_format_1_opens_and_extends(tmp_path):
    folder = shutil.copytree(write_format_1.FOLDER, tmp_path / "run")
    stored = [np.fromfile(folder / f"draws-{k}.bin", "<f8").reshape(write_format_1.DRAWS, -1) for k in (0, 1)]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*torn")
        warnings.filterwarnings("ignore", ".*warm up again")
        mcmc = write_format_1.run_in(folder, 3000)
    found = {name: values[:, : write_format_1.DRAWS] for name, values in draws(mcmc).items()}
    table = torch.from_numpy(np.stack(stored))
    expected = {"mu": table[..., 0], "tau": table[..., 1].exp(), "theta": table[..., 2:10]}
    torch.testing.assert_close(found, expected, rtol=1e-14, atol=0)
    assert_schools_posterior(mcmc.get_samples())


def test_a_newer_format_or_an_edit_is_refused(saved):
    text = (saved / "run.json").read_text()
    (saved / "run.json").write_text(text.replace('"seed": 1', '"seed": 2'))
    with refused(saved, "damaged"):
        short(saved)
    rewrite_manifest(saved, lambda manifest: manifest.update(format=2))
    with refused(saved, "newer format 2"):
        short(saved)


@pytest.mark.parametrize("name", ["notes.txt", "run.json"])
def test_a_path_that_holds_something_else_is_refused(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    for path in (tmp_path, tmp_path / name):
        with refused(tmp_path, "holds something else"):
            short(path)
    assert os.listdir(tmp_path) == [name]


def test_a_checkpoint_that_a_live_run_is_writing_is_refused(tmp_path, monkeypatch, original):
    def intrude():
        with refused(tmp_path, "another live run"):
            short(tmp_path)
        intruded.append(True)

    intruded = []
    after_piece(monkeypatch, intrude)
    assert_same_run(short(tmp_path), original[1])
    assert intruded


NESTS = st.recursive(
    st.integers() | st.text(max_size=3) | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=3),
    max_leaves=5,
)


@given(NESTS, NESTS)
def test_digests_differ_when_the_data_do(first, second):
    assert (fingerprint.digest(first) == fingerprint.digest(second)) == (first == second)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: pd.DataFrame({"a": [1.0, x], "b": ["u", "v"]}),
        lambda x: np.array([[1, 2], [3, x]]).T,
        lambda x: torch.tensor([0.0, x]).to_sparse(),
        lambda x: {"a", str(x)},
        lambda x: dataclasses.make_dataclass("Data", ["y"])(torch.tensor(x)),
        lambda x: partial(max, x),
        lambda x: dist.Normal(x, 1.0),
        lambda x: pd.Series(pd.to_datetime([x], unit="D")),
        lambda x: pd.Timestamp(x, unit="D"),
    ],
)
def test_digests_read_the_usual_containers(make):
    assert fingerprint.digest(make(1.0)) == fingerprint.digest(make(1.0)) != fingerprint.digest(make(2.0))
