"""`ts.open`, and fields that index as NumPy arrays do while decoding only what they must."""

import multiprocessing
import pickle
import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import adios2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import tuckerstream as ts
from support import archives
from support.bound import assert_within
from tuckerstream import codec
from tuckerstream.archive import assembly, cache
from tuckerstream.store import placement

s_ = np.s_
DATA = np.stack([archives.step(index)["T"] for index in range(14)])
TILINGS = {
    range(6): [s_[0:10, 0:12]],
    range(6, 10): [s_[0:3, 0:12], s_[3:10, 0:5], s_[3:10, 5:12]],
    range(10, 14): [s_[0:10, 0:1], s_[0:10, 1:12]],
}


@pytest.fixture(scope="module")
def tiled(tmp_path_factory):
    return archives.write_tiled(tmp_path_factory.mktemp("reading") / "run.bp", DATA, TILINGS)


@pytest.fixture(scope="module")
def pair(tiled):
    field = ts.open(tiled)["u"]
    whole = np.asarray(field)
    assert_within(DATA, whole, archives.TOLERANCE)
    return field, whole


@pytest.fixture
def decodings(monkeypatch):
    """The shape of each segment that gets decoded."""
    shapes, decode = [], codec.decode

    def counting(*arguments, **keywords):
        shapes.append(keywords["shape"])
        return decode(*arguments, **keywords)

    monkeypatch.setattr(codec, "decode", counting)
    return shapes


def assert_same(pair, key):
    field, whole = pair
    read = field[key]
    assert type(read) is type(whole[key])
    np.testing.assert_allclose(read, whole[key], rtol=0, atol=1e-13, strict=True)


@settings(max_examples=200)
@given(hnp.basic_indices(DATA.shape, allow_newaxis=True))
def test_basic_indices_act_as_in_numpy(pair, key):
    assert_same(pair, key)


@settings(max_examples=100)
@given(hnp.integer_array_indices(DATA.shape), st.lists(st.integers(0, 3), min_size=3, max_size=3))
def test_index_arrays_mixed_with_others_act_as_in_numpy(pair, arrays, choices):
    mixed = ([array, array, s_[::-2], 1][c] for array, c in zip(arrays, choices, strict=True))
    assert_same(pair, tuple(mixed))


@pytest.mark.parametrize(
    "key",
    [
        s_[[9, 0, 9, -1]],
        s_[[]],
        s_[range(3), 2],
        s_[np.arange(14) % 3 == 0, ..., 4],
        s_[:, DATA[0] > 0.3],
        s_[DATA > 0.9],
        s_[np.int8(3), np.uint64(2)],
        s_[np.array(3), :, np.array([1], np.uint8)],
        s_[True],
        s_[False, 2],
        s_[5 : 10**30 : 10**30],
        s_[-99:-98:-1],
        np.ix_([1, 12], [9, 2], [0, 5, 11]),
    ],
)
def test_unusual_indices_act_as_in_numpy(pair, key):
    assert_same(pair, key)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (s_[14], "index 14 is outside axis 0, whose length is 14"),
        (s_[0, [0, -11]], "index -11 is outside axis 1"),
        (s_[0, 0, 0, 0], "too many indices"),
        (s_[..., 0, ...], "only one ellipsis"),
        (s_[0.5], "0.5 is not an index"),
        (s_["T"], "'T' is not an index"),
        (s_[::0], "step cannot be zero"),
        (s_[[True, False]], "does not fit"),
        (s_[[0, 1], [0, 1, 2]], "do not fit each other"),
    ],
)
def test_a_bad_index_is_explained(pair, key, message):
    with pytest.raises(IndexError, match=f'field "u": .*{message}'):
        pair[0][key]


@pytest.mark.parametrize(
    ("key", "shapes"),
    [
        (s_[2], [(6, 10, 12)]),
        (s_[7, 5:], [(4, 7, 5), (4, 7, 7)]),
        (s_[:, 0, 0], [(6, 10, 12), (4, 3, 12), (4, 10, 1)]),
        (s_[::13, :, 3], [(6, 10, 12), (4, 10, 11)]),
        (s_[3:3], []),
    ],
)
def test_a_read_decodes_only_the_segments_it_touches(tiled, decodings, key, shapes):
    ts.open(tiled)["u"][key]
    assert decodings == shapes


def test_reading_step_after_step_from_threads_decodes_each_segment_once(tiled, pair, decodings):
    field = ts.open(tiled)["u"]
    with ThreadPoolExecutor(4) as pool:
        steps = list(pool.map(field.__getitem__, range(14)))
    np.testing.assert_allclose(steps, pair[1], atol=1e-13)
    assert len(decodings) == 6


def test_the_cache_keeps_to_its_limit(tiled, decodings):
    field = ts.open(tiled, cache_bytes=0)["u"]
    for index in (0, 1, 13, 0):
        field[index, 5, 5]
    assert decodings == [(6, 10, 12), (4, 10, 11), (6, 10, 12)]


def test_by_default_the_cache_grows_to_hold_one_step_and_no_more(tiled, decodings, monkeypatch):
    monkeypatch.setattr(cache, "_CAPACITY", 0)
    field = ts.open(tiled)["u"]
    for index in range(14):
        field[index]
    assert len(decodings) == 6
    field[9]
    assert len(decodings) == 9


def test_fields_that_are_read_in_turn_do_not_drop_each_other(tmp_path, decodings, monkeypatch):
    monkeypatch.setattr(cache, "_CAPACITY", 0)
    archive = ts.open(archives.write(tmp_path / "run.bp", 12))
    for step in range(12):
        for field in archive.values():
            field[field.steps == step]
    assert len(decodings) == sum(len(field.segments) for field in archive.values())


def test_a_step_too_large_for_the_machine_is_not_all_kept(tiled, decodings, monkeypatch):
    monkeypatch.setattr(cache, "_CAPACITY", 0)
    monkeypatch.setattr(cache, "_machine_memory", lambda: DATA[6:10].nbytes)
    field = ts.open(tiled)["u"]
    field[6], field[7]
    assert len(decodings) == 5  # one of the three blocks stays


@pytest.mark.parametrize("use", [lambda field: field[:, 0, 0], lambda field: field.norms()])
def test_the_cache_counts_a_segment_that_grows_as_it_is_read(tiled, monkeypatch, use):
    alive, decode = weakref.WeakSet(), codec.decode

    class Growing:
        def __init__(self, *arguments, **keywords):
            self.decoded, self.nbytes = decode(*arguments, **keywords), 1
            alive.add(self)

        def __getattr__(self, name):
            self.nbytes = 1000
            return getattr(self.decoded, name)

    monkeypatch.setattr(codec, "decode", Growing)
    field = ts.open(tiled, cache_bytes=2500)["u"]
    use(field)
    assert [entry.nbytes for entry in alive] == [1000, 1000]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("module", "name"), [(codec, "decode"), (placement, "join_boxes")])
def test_a_child_can_read_though_forked_while_a_thread_was_reading(
    tiled, pair, monkeypatch, module, name
):
    inside, forked, original = threading.Event(), threading.Event(), getattr(module, name)

    def pausing(*arguments, **keywords):
        if not inside.is_set():
            inside.set()
            forked.wait()
        return original(*arguments, **keywords)

    field = ts.open(tiled)["u"]
    vars(field._stored).pop("_layout", None)  # as in an indexed archive, which places on first use
    monkeypatch.setattr(module, name, pausing)
    child = multiprocessing.get_context("fork").Process(
        target=assert_same, args=((field, pair[1]), 0)
    )
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(field.__getitem__, 0)
        inside.wait()
        child.start()
        forked.set()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
    np.testing.assert_allclose(reading.result(), pair[1][0], atol=1e-13)


def test_a_long_read_is_put_together_from_short_ones(pair, monkeypatch):
    monkeypatch.setattr(assembly, "steps_at_once", lambda cells: 3)
    for key in (s_[:], s_[:5], s_[1::2, 2:]):
        np.testing.assert_allclose(pair[0][key], pair[1][key], atol=1e-13)


def test_asking_for_a_model_decodes_no_segment_that_has_none(tmp_path, decodings):
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-2) as writer:
        for step in np.random.default_rng(0).integers(5, size=(8, 20, 20)):
            writer.push({"u": step / 3})
    [segment] = ts.open(tmp_path / "run.bp")["u"].segments
    assert (segment.codec, segment.ranks, segment.model(), decodings) == ("rounded", (), None, [])


def test_a_points_history_rebuilds_no_whole_step(tmp_path):
    x = np.linspace(0, 1, 700)
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        for t in range(8):
            writer.push({"u": np.outer(np.sin(x + t), x + 1)})
    field = ts.open(tmp_path / "run.bp")["u"]
    tracemalloc.start()
    history = field[:, 350, 699]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(history, 2 * np.sin(x[350] + np.arange(8)), atol=0.02)
    assert peak < 700 * 700 * 8 / 4


def test_changing_a_result_changes_no_later_one(tmp_path):
    archive = ts.open(archives.write(tmp_path / "run.bp", 3))
    for field in archive.values():
        field[0][...] = -1
        field[:][...] = -1
        for model in filter(None, (segment.model() for segment in field.segments)):
            for array in (model.core, *model.factors):
                array[...] = -1
    archives.assert_holds(archive, [0] * 3)


def test_segments_give_their_place_and_their_model_in_physical_units(tmp_path):
    y, x = np.ogrid[0:1:60j, 0:1:70j]
    data = np.stack([1e5 * np.cos(9 * x + t / 3) * np.sin(7 * y + 1) for t in range(20)])
    tilings = {range(20): [s_[0:25, 0:70], s_[25:60, 0:70]]}
    path = archives.write_tiled(tmp_path / "run.bp", data, tilings)
    ts.Writer(path, tolerance=0.1, mode="append", resume_step=15).close()
    field = ts.open(path)["u"]
    assert [(s.steps, s.block) for s in field.segments] == [
        (range(15), b) for b in tilings[range(20)]
    ]
    for segment in field.segments:
        model = segment.model()
        assert (segment.codec, segment.ranks) == ("tucker", model.ranks)
        np.testing.assert_allclose(
            model.reconstruct(), field[segment.steps, *segment.block], atol=1e-6
        )
        spent = assert_within(data[:15, *segment.block], field[:, *segment.block], field.tolerance)
        assert spent <= segment.error_bound <= 1


def test_a_field_that_skips_steps_and_changes_shape_reads_step_by_step(tmp_path):
    field = ts.open(archives.write(tmp_path / "run.bp", 7))["n"]
    assert (field.shape, field.exact, field.segments[0].model()) == ((5, None), True, None)
    assert field.times.tolist() == [0, 0.5, 0.75, 1, 1.5]
    assert field[2:4].tolist() == [[300, 301], [400, 401]]
    assert field[-1, -1] == 602
    with pytest.raises(ts.SelectionError, match="shape changes"):
        field[:]


def test_descriptions_come_back_and_a_later_session_adds_to_them(tmp_path):
    path = tmp_path / "run.bp"
    with ts.Writer(path, tolerance=archives.TOLERANCE) as writer:
        writer.describe(attrs={"title": "first", "seed": 7})
        writer.describe("T", dims=["y", "x"], attrs={"units": "K"})
        writer.describe_time("t", attrs={"units": "s"})
        writer.set_coordinate("x", np.arange(12, dtype=">f4"), attrs={"units": "m"})
        archives.push(writer, 2)
    with ts.Writer(path, tolerance=archives.TOLERANCE, mode="append") as writer:
        writer.describe(attrs={"title": "second"})
        writer.describe("T", attrs={"long_name": "heat"})
    archive = ts.open(path)
    assert archive.attrs == {"title": "second", "seed": 7}
    assert (archive.time_name, archive.time_attrs) == ("t", {"units": "s"})
    assert archive["T"].dims == ("y", "x")
    assert archive["T"].attrs == {"units": "K", "long_name": "heat"}
    x = archive.coords["x"]
    assert (x.values.tolist(), x.dims, x.attrs) == (list(range(12)), ("x",), {"units": "m"})


def test_a_field_pickles_for_another_process_without_its_cache(tiled, pair):
    field = ts.open(tiled)["u"]
    size = len(pickle.dumps(field))
    field[:]
    assert len(pickle.dumps(field)) < size + 100
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(field))[:], pair[1])


def test_an_archive_outlives_a_change_of_directory_but_not_its_with_block(tiled, monkeypatch):
    monkeypatch.chdir(tiled.parent)
    with ts.open("run.bp") as archive:
        monkeypatch.chdir("/")
        assert archive["u"][0].shape == (10, 12)
    with pytest.raises(ValueError, match="has been closed"):
        archive["u"][0]


def test_an_unknown_field_is_answered_with_the_known_ones(tiled):
    archive = ts.open(tiled)
    assert "v" not in archive and archive.get("v") is None
    with pytest.raises(KeyError, match=r'no field "v"\. It has "u"'):
        archive["v"]


def test_a_coordinate_asked_for_as_a_field_is_pointed_to(tmp_path):
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-3) as writer:
        writer.set_coordinate("x", [0.0, 0.5])
    archive = ts.open(tmp_path / "run.bp")
    assert "x" not in archive
    with pytest.raises(ts.UnknownFieldError, match=r'archive.coords\["x"\].values'):
        archive["x"]


def test_what_is_no_archive_is_called_what_it_is(tmp_path):
    with adios2.Stream(str(tmp_path / "plain.bp"), "w") as stream:
        stream.write("x", np.arange(3.0), [3], [0], [3])
    (tmp_path / "empty").mkdir()
    (tmp_path / "file").touch()
    for name, error, message in [
        ("nothing.bp", FileNotFoundError, "there is no archive at"),
        ("plain.bp", ts.StorageError, "it is plain ADIOS2 output"),
        ("empty", ts.StorageError, "holds no archive yet"),
        ("file", ts.StorageError, "not a tuckerstream archive, which is a directory"),
    ]:
        with pytest.raises(error, match=message):
            ts.open(tmp_path / name)
