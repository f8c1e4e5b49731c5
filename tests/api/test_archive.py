"""A checkpoint's bytes: damage is always noticed, and permissions are kept."""

import io
import os
import stat
import tracemalloc
import zipfile

import jax
import numpy as np
import pytest

import ecco_jax as ecco

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")


@pytest.fixture(scope="module")
def state():
    # x is longer than what zipfile reads ahead, so reading its header does not reach its checksum.
    return ecco.init(lambda x: (x**2).sum(), np.arange(1200.0).reshape(2, -1), method="fe_gradient")


@pytest.fixture
def path(state, tmp_path):
    ecco.save(tmp_path / "state", state)
    return tmp_path / "state"


def contents(state):
    return [(leaf.dtype, np.asarray(leaf).tobytes()) for leaf in jax.tree.leaves(state)]


def rewrite(path, change, compression=zipfile.ZIP_STORED):
    """Put `change` of the bytes of x in their place, with a checksum to match."""
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    entries[".x.npy"] = change(entries[".x.npy"])
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)


def test_a_flipped_bit_or_a_cut_gives_the_state_or_an_error(state, path):
    good, expected = path.read_bytes(), contents(state)
    array, listing = good.index(b"\x93NUMPY", good.index(b".x.npy")), good.rindex(b".x.npy")
    # The start of x's own header, its line in the directory, and the directory's end.
    places = [*range(array, array + 24), *range(listing - 46, listing), *range(-22, 0)]
    damaged = [good[:length] for length in range(0, len(good), 499)]
    for place in places:
        for bit in range(8):
            damaged.append(bytearray(good))
            damaged[-1][place] ^= 1 << bit
    for content in damaged:
        path.write_bytes(content)
        try:
            loaded = ecco.load(path, state)
        except ValueError as error:
            assert "truncated or damaged" in str(error)
        else:
            assert contents(loaded) == expected


@pytest.mark.parametrize(
    "header",
    [
        *({"descr": descr} for descr in ("<i8", "<f4", "<c8", "|O", "<U2", "|V8", "<M8[s]", "?!")),
        *({"shape": shape} for shape in [(2**27,), (2**40, 2**40), (-2, -600), (2, 599), "x"]),
    ],
    ids=str,
)
def test_a_wrong_dtype_or_shape_is_refused_before_allocating(state, path, header):
    stream = io.BytesIO()
    right = {"descr": "<f8", "fortran_order": False, "shape": state.x.shape}
    np.lib.format.write_array_header_1_0(stream, right | header)
    rewrite(path, lambda _: stream.getvalue() + np.asarray(state.x).tobytes())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="truncated or damaged"):
            ecco.load(path, state)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_other_byte_orders_layouts_and_compression_open(state, path):
    stream = io.BytesIO()
    np.save(stream, np.asfortranarray(state.x, ">f8"))
    rewrite(path, lambda _: stream.getvalue(), zipfile.ZIP_DEFLATED)
    assert contents(ecco.load(path, state)) == contents(state)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o400, 0o640, 0o666], ids=oct)
def test_a_replaced_file_keeps_its_mode_and_its_draft_is_no_more_open(
    state, path, mode, monkeypatch
):
    seen, plain_open = [], os.open

    def watched(*arguments):
        descriptor = plain_open(*arguments)
        seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode))
        return descriptor

    path.chmod(mode)
    monkeypatch.setattr(os, "open", watched)
    ecco.save(path, state)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert [each & ~mode for each in seen] == [0]


@posix
def test_a_new_file_has_the_usual_mode(path):
    path.with_name("plain").touch()
    assert path.stat().st_mode == path.with_name("plain").stat().st_mode
