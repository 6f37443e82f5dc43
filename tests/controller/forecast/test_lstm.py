import importlib.util
import os
import sys

import numpy as np
import pytest
from support import START_S

from enaam.controller.forecast import cache, lstm
from enaam.controller.forecast.registry import fit_forecaster
from enaam.controller.forecast.simple import Seasonal
from enaam.lab.studies.backtest import score

NOW_S = START_S + 3 * 86400
needs_torch = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="no torch")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "enaam" / "models"


@pytest.fixture
def fit(task_of, traffic, folder, monkeypatch):
    monkeypatch.setattr(lstm, "_UPDATES", 20)

    def fit(days=3, seed=0, history_seed=0):
        lines = []
        task = task_of(seed=seed, notify=lines.append)
        return fit_forecaster("lstm", task, START_S, traffic(days, seed=history_seed)), lines

    return fit


@needs_torch
def test_fresh_cached_and_retrained_models_agree_to_the_bit(fit, folder):
    (fresh, progress), (cached, silence) = fit(), fit()
    (stored,) = folder.iterdir()
    stored.write_text(stored.read_text().replace("1", "2"))
    retrained, progress_again = fit()
    assert progress == progress_again and 0 < len(progress) <= 3 and not silence
    for other in (cached, retrained):
        assert np.array_equal(fresh.predict(NOW_S, 9), other.predict(NOW_S, 9))


@needs_torch
def test_another_seed_or_history_trains_another_model(fit):
    models = (fit()[0], fit(seed=1)[0], fit(history_seed=1)[0])
    assert len({model._weights.tobytes() for model in models}) == 3


@needs_torch
def test_a_slot_has_one_value_even_when_asked_for_midway(fit):
    model = fit()[0]
    whole = model.predict(NOW_S, 9)
    assert np.array_equal(whole, np.repeat(whole[::3], 3, axis=0))
    model.observe(NOW_S, np.full(4, 0.2))
    assert np.array_equal(model.predict(NOW_S + 600, 8), whole[1:])


@needs_torch
def test_it_learns_enough_to_beat_the_last_value(task_of, traffic, folder):
    values = traffic(4, per_day=24, noise=0.02)
    trained, last = (score(k, task_of(step_s=3600), START_S, values) for k in ("lstm", "last"))
    assert not trained.fell_back and trained.rmse[0] < 0.6 * last.rmse[0]


@needs_torch
def test_numpy_inference_equals_torch():
    import torch

    network, output = torch.nn.LSTM(1, 4).double(), torch.nn.Linear(4, 1).double()
    weights = torch.nn.utils.parameters_to_vector([*network.parameters(), *output.parameters()])
    slots = np.random.default_rng(0).random((6, 5))
    expected = output(network(torch.tensor(slots)[..., None])[0][-1])[:, 0].tolist()
    assert lstm._forward(np.array(weights.tolist()), list(slots)) == pytest.approx(expected)


def test_little_history_falls_back_in_one_line(fit):
    model, lines = fit(days=1)
    assert type(model) is Seasonal
    assert lines == ["The LSTM needs 2 days of history; using the seasonal forecaster."]


def test_no_torch_falls_back_in_one_line(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    model, (line,) = fit()
    assert type(model) is Seasonal and "enaam[lstm]" in line


@pytest.mark.parametrize("junk", [b"", b"\xff\x00", b"[]", b"{}", b'{"weights": {}}', b"[" * 9999])
def test_a_corrupt_cache_file_is_a_miss(junk, folder):
    cache.store("key", np.ones(3))
    assert cache.load("key").tolist() == [1, 1, 1]
    (folder / "key.json").write_bytes(junk)
    assert cache.load("key") is None


def test_an_unwritable_cache_is_harmless(folder):
    folder.parent.write_text("a file where the folder should be")
    cache.store("key", np.ones(3))
    assert cache.load("key") is None


def test_the_cache_drops_the_least_recently_used(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_FILES", 2)
    for age, key in enumerate("ab"):
        cache.store(key, np.ones(3))
        os.utime(folder / f"{key}.json", (age, age))
    cache.load("a")
    cache.store("c", np.ones(3))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c"]
