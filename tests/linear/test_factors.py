"""Patterns, factors and solves, against NumPy's dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxdescent.linear import conjugate
from jaxdescent.linear.colouring import colour
from jaxdescent.linear.gram import Gram
from jaxdescent.linear.ordering import Budget, Elimination
from jaxdescent.linear.pattern import Pattern, find_pattern, sample
from jaxdescent.linear.symmetric import Symmetric

SIZE, ROOM = 300, 2**31


def probe_of(matrix):
    def probe(groups, count):
        reached = (abs(matrix) @ (groups[:, None] == np.arange(count))) > 0
        return (reached @ 2 ** np.arange(count)).astype(np.uint32)

    return probe


def scattered_rows(height, size, each, seed=0):
    random = np.random.default_rng(seed)
    places = np.repeat(np.arange(height), each), random.integers(size, size=height * each)
    return sparse.csr_array((random.uniform(1, 2, height * each), places), (height, size))


def grid(side):
    path = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(path, path, format="csr")


def bordered():
    """Give an indefinite grid in a random order, with two variables that touch all others."""
    random, matrix = np.random.default_rng(0), grid(18).toarray()
    matrix[:2] = random.normal(0, 0.3, (2, len(matrix)))
    order = random.permutation(len(matrix))
    return (matrix + matrix.T)[np.ix_(order, order)]


def jacobian():
    """Give J of a chain with some loops and one shared variable, in units that differ by 10⁸."""
    random, matrix = (
        np.random.default_rng(0),
        np.eye(2 * SIZE, SIZE) + np.eye(2 * SIZE, SIZE, -SIZE),
    )
    matrix += np.eye(2 * SIZE, SIZE, 1) + scattered_rows(2 * SIZE, SIZE, 1).toarray() * (
        np.arange(2 * SIZE)[:, None] % 20 == 0
    )
    matrix[:, 7] = 1
    return matrix * random.normal(size=matrix.shape) * 10 ** random.uniform(-4, 4, SIZE)


def on_device(structure):
    return jax.tree.map(
        lambda a: jnp.asarray(a, a.dtype if a.dtype == bool else "int32"), structure
    )


@jax.jit
def measured(structure, dense):
    return structure.measure(dense.__matmul__, dense[0])


@jax.jit
def whole(matrix):
    return jax.vmap(matrix.times)(jnp.eye(len(matrix.elimination.order)))


@jax.jit
def solved(matrix, dense, b):
    return conjugate.solve(dense.__matmul__, matrix.factor(), b, 1e-12, 1000)


@pytest.mark.parametrize(("size", "each"), [(100, 3), (SIZE, 1), (5000, 12), (20_000, 4)])
def test_the_pattern_is_found_from_a_few_hundred_products(size, each):
    matrix, counts = scattered_rows(700, size, each), []

    def probe(groups, count):
        counts.append(count)
        return probe_of(matrix)(groups, count)

    found = find_pattern(probe, size, np.inf)
    assert not found.is_dense.any() and sum(counts) < 800
    assert (found.entries < (matrix != 0)).nnz == 0
    assert found.entries.nnz <= matrix.nnz + 2  # A false entry or two may survive, and do no harm.


def test_a_dense_row_is_set_apart_and_a_dense_matrix_is_known_at_once():
    matrix = sparse.vstack([scattered_rows(50, SIZE, 3), np.ones((1, SIZE))], format="csr")
    entries, is_dense = find_pattern(probe_of(matrix), SIZE, np.inf)
    assert np.flatnonzero(is_dense).tolist() == [50] and entries[[50]].nnz == 0
    assert sample(probe_of(matrix), SIZE) is not None
    assert sample(probe_of(np.ones((9, SIZE))), SIZE) is None
    assert find_pattern(probe_of(matrix), SIZE, 100) is None


def test_a_sample_notices_that_a_few_entries_have_moved():
    matrix = scattered_rows(700, 5000, 3)
    moved = sparse.vstack([matrix[:-1], scattered_rows(1, 5000, 3, seed=1)])
    assert np.any(sample(probe_of(matrix), 5000) != sample(probe_of(moved), 5000))


def test_columns_of_one_colour_share_no_row():
    pattern = grid(20) != 0
    colours = colour((pattern.T @ pattern).tocsr())
    assert (pattern @ np.eye(colours.max() + 1)[colours]).max() == 1 and colours.max() < 10


def test_the_order_keeps_fill_low_and_the_budget_refuses_more():
    pattern = grid(40) != 0
    elimination = Elimination.of(pattern, Budget(np.inf, np.inf))
    lower = np.linalg.cholesky(grid(40).toarray()[np.ix_(elimination.order, elimination.order)])
    np.testing.assert_array_equal(np.nonzero(lower.T), (elimination.columns, elimination.rows))
    assert len(elimination.rows) < 40**3 / 2  # The band of the natural order has 40³.
    assert Elimination.of(pattern, Budget(len(elimination.rows) - 1, np.inf)) is None
    assert Elimination.of(pattern, Budget(np.inf, 1000)) is None


def test_a_random_graph_is_left_to_conjugate_gradients():
    assert Gram.of(Pattern.of(scattered_rows(6000, 2000, 3)), ROOM) is None


def test_a_bordered_matrix_is_measured_and_its_pivots_count_its_negative_eigenvalues():
    dense = bordered()
    structure = on_device(Symmetric.of(Pattern.of(dense), ROOM))
    matrix, factor = measured(structure, dense), jax.jit(lambda matrix: matrix.factor())
    assert len(structure.colouring.palette) < 15
    np.testing.assert_allclose(whole(matrix), dense, atol=1e-14)
    values = np.linalg.eigvalsh(dense)
    assert np.sum(factor(matrix).pivots < 0) == np.sum(values < 0) > 0
    for margin in (-1e-6, 1e-6):
        assert factor(matrix.plus_diagonal(margin - values[0])).is_definite == (margin > 0)
    assert not solved(matrix, dense, np.ones(len(dense))).is_definite


def test_a_wrong_pattern_does_not_change_the_solution():
    dense, b = bordered() + 20 * np.eye(18**2), np.arange(18.0**2)
    structure, other = on_device(Symmetric.of(Pattern.of(dense), ROOM)), dense.copy()
    other[[5, 200, 9, 77], [200, 5, 77, 9]] += 3
    for each in (dense, other):
        solution = solved(measured(structure, each), each, b)
        assert solution.is_converged
        np.testing.assert_allclose(solution.x, np.linalg.solve(each, b), rtol=1e-8, atol=1e-9)


def test_a_gram_matrix_is_factorised_solved_and_inverted():
    dense = jacobian()
    norms, gram = np.linalg.norm(dense, axis=0), on_device(Gram.of(Pattern.of(dense), ROOM))

    @jax.jit
    def everything(dense, b):
        matrix = gram.measure(dense.__matmul__, dense.T.__matmul__, b).scaled(
            1 / jnp.asarray(norms)
        )
        factor = matrix.factor()
        roots = factor.unwhiten(factor.whiten(b))
        return whole(matrix), factor.solve(b), roots, whole(factor.selected_inverse())

    matrix, x, by_roots, selected = everything(dense, b := np.sin(np.arange(SIZE)))
    expected = (dense / norms).T @ (dense / norms)
    np.testing.assert_allclose(matrix, expected, atol=1e-14)
    np.testing.assert_allclose([x, by_roots], [np.linalg.solve(expected, b)] * 2, rtol=1e-7)
    is_selected = (expected != 0) | (selected != 0)
    inverse = np.linalg.inv(expected)
    np.testing.assert_allclose(selected[is_selected], inverse[is_selected], rtol=1e-7, atol=1e-10)


def test_only_the_rows_that_a_pattern_gets_wrong_are_dropped_whatever_the_units():
    dense = jacobian()
    gram, faintest = on_device(Gram.of(Pattern.of(dense), ROOM)), np.argmin(abs(dense).max(axis=0))
    dense[450, faintest], dense[451, 151] = abs(dense[:, faintest]).max(), np.nan
    is_wrong = jax.jit(lambda dense: gram.entries(dense.__matmul__, dense[0])[1])(dense)
    assert np.flatnonzero(is_wrong).tolist() == [450, 451]
