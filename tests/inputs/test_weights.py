import io

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import WSP, lat2SW
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from tests.inputs.helpers import (
    IDS,
    NAMES,
    N,
    as_w,
    assert_clean,
    clean_frame,
    from_arrays,
    from_frame,
    labelled,
    shuffled,
    weights_matrix,
)

DATA = clean_frame()
MATRIX = weights_matrix()
ORDER = np.random.default_rng(0).permutation(N)

WITH_IDS = {
    "W": as_w,
    "Graph": lambda a, ids: Graph.from_sparse(sparse.csr_array(a), ids=ids),
    "Graph of W": lambda a, ids: Graph.from_W(as_w(a, ids)),
    "WSP": lambda a, ids: WSP(sparse.csr_matrix(a), id_order=ids),
    "frame": labelled,
    "frame, columns reordered": lambda a, ids: labelled(a, ids).iloc[:, ORDER],
    "csv": lambda a, ids: pd.read_csv(
        io.StringIO(labelled(a, ids).to_csv()), index_col=0
    ),
    "csv, header only": lambda a, ids: pd.DataFrame(a, columns=ids),
}


def read(w, **options):
    return from_arrays(DATA["y"], DATA[["x1", "x2"]], w, **options)


@pytest.mark.parametrize("ids", [IDS, NAMES], ids=["numbers", "names"])
@pytest.mark.parametrize("form", WITH_IDS)
def test_weights_with_ids(form, ids):
    w = WITH_IDS[form](MATRIX, ids)
    assert_clean(from_frame(shuffled(clean_frame(ids)), w=w))
    assert_clean(read(w))


@pytest.mark.parametrize(
    "form",
    [
        *(np.array, np.ndarray.tolist, np.float32, pd.DataFrame),
        *(sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix),
    ],
)
def test_weights_without_ids(form):
    assert_clean(read(form(MATRIX)))


@pytest.mark.parametrize("form", WITH_IDS)
def test_m_in_another_order_of_ids(form):
    def reordered(matrix):
        return WITH_IDS[form](matrix[ORDER][:, ORDER], [f"0{IDS[i]}" for i in ORDER])

    other = weights_matrix(seed=5)
    assert_array_equal(from_frame(m=reordered(other)).m.matrix.toarray(), other)
    panel = from_frame(m=reordered(MATRIX))
    assert panel.m is panel.w


def test_wide_indices_are_narrowed_for_scipys_graph_routines():
    wide = sparse.csr_array(MATRIX)
    wide.indices = wide.indices.astype(np.int64)
    wide.indptr = wide.indptr.astype(np.int64)
    panel = read(wide)
    assert_clean(panel)
    assert panel.w.matrix.indices.dtype == np.int32
    assert panel.w.matrix.indptr.dtype == np.int32


def test_m_that_cannot_be_matched():
    with pytest.raises(ValueError, match=r"In m but not in w, 1 id: 7\b"):
        from_frame(m=labelled(MATRIX, [7, *IDS[1:]]))
    with pytest.raises(ValueError, match=r"m has no ids.*never guessed"):
        from_frame(m=MATRIX)
    with pytest.raises(ValueError, match="m has 9 units but w has 15"):
        read(MATRIX, m=weights_matrix(n=9))


def test_gal_file_meets_csv_file(tmp_path):
    path = str(tmp_path / "counties.gal")
    file = libpysal.io.open(path, "w")
    file.write(as_w(MATRIX, [f"{i:05d}" for i in IDS]))
    file.close()
    file = libpysal.io.open(path)
    w = file.read()
    file.close()
    panel = from_frame(pd.read_csv(io.StringIO(shuffled(DATA).to_csv())), w=w)
    place = [IDS.index(unit) for unit in panel.labels.units]
    assert_array_equal(panel.w.matrix.toarray(), MATRIX[place][:, place] > 0)
    assert_array_equal(panel.y[0], DATA["y"][place])


@pytest.mark.parametrize("form", ["W", "Graph of W", "frame"])
def test_island_is_kept_with_a_note(form):
    matrix = MATRIX.copy()
    matrix[2] = 0
    panel = from_frame(w=WITH_IDS[form](matrix, IDS))
    assert_array_equal(panel.w.matrix.toarray(), matrix)
    (note,) = panel.notes
    assert "1 island" in note
    assert "1005" in note


def test_unstandardised_weights_are_used_as_given_with_a_note():
    panel = from_frame(w=labelled(8 * MATRIX))
    assert_array_equal(panel.w.matrix.toarray(), 8 * MATRIX)
    assert "not row-standardised" in panel.notes[0]
    assert "+/-0.125" in panel.notes[0]


def test_rounded_row_standardisation_is_made_exact():
    thirds = sum(np.roll(np.eye(N), k, axis=1) for k in (1, 2, 4)) / 3
    panel = from_frame(w=labelled(thirds.round(6)))
    assert_allclose(panel.w.matrix.toarray(), thirds, rtol=1e-14)
    assert (panel.w.radius, panel.notes) == (1.0, ())


@pytest.mark.parametrize("side", [6, 16])
@pytest.mark.parametrize("symmetric", [True, False])
def test_radius_is_the_largest_eigenvalue(side, symmetric):
    rng = np.random.default_rng(0)
    matrix = lat2SW(side, side).toarray().astype(float)
    if not symmetric:
        matrix *= rng.uniform(0.5, 2, matrix.shape)
    panel = from_arrays(rng.normal(size=(side**2, 2)), None, matrix)
    expected = np.abs(np.linalg.eigvals(matrix)).max()
    assert panel.w.radius == pytest.approx(expected, rel=1e-4)


def test_river_network_has_a_finite_range():
    assert read(2 * np.eye(N, k=1)).w.radius == 2


@pytest.mark.parametrize(
    ("w", "message"),
    [
        (MATRIX[:, 1:], r"square.*\(15, 14\)"),
        (labelled(MATRIX).reset_index(), "make it the index"),
        (np.zeros((0, 0)), "empty"),
        (np.zeros((N, N)), "no unit has a neighbour"),
        (labelled(np.where(MATRIX == 1 / 8, np.nan, MATRIX)), "NaN or inf.*1001"),
        (labelled(np.where(MATRIX == 1 / 8, np.inf, MATRIX)), "NaN or inf.*1001"),
        (as_w(MATRIX + np.diag(np.arange(N) == 2)), "diagonal at 1005.*fill_diagonal"),
        (labelled(MATRIX, [1003, *IDS[1:]]), "repeats the ids 1003"),
        (pd.DataFrame(MATRIX, IDS, [7, *IDS[1:]]), "w's columns but not in w's rows"),
    ],
)
def test_bad_weights(w, message):
    with pytest.raises(ValueError, match=message):
        from_frame(w=w)


def test_path_of_a_weights_file_is_refused():
    with pytest.raises(TypeError, match=r"libpysal\.io\.open"):
        from_frame(w="counties.gal")
