import functools
import math

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import fake_cuda, randn
from torch.testing import assert_close

from torch_sparse_kf._kernels.dispatch import torch_only
from torch_sparse_kf.data import moving_targets
from torch_sparse_kf.operators import (
    DCT,
    Blocks,
    CartesianMRI,
    CodedExposure,
    Dense,
    Dictionary,
    DualTree,
    Fourier,
    FunctionOperator,
    Gaussian,
    Gradient,
    Hadamard,
    Identity,
    Noiselet,
    NonCartesianMRI,
    PixelMask,
    Scrambled,
    Sparse,
    Stack,
    Taps,
    Wavelet,
    WaveletPatterns,
    golden_angle_spokes,
    random_lines,
    ring_coils,
)
from torch_sparse_kf.operators.algebra import WeightedRows
from torch_sparse_kf.operators.transforms.wavelets import HILBERT_PAIR

OPERATORS = {
    "dense": lambda: Dense(randn(5, 12), (3, 4)),
    "dense complex": lambda: Dense(randn(5, 7, dtype=torch.complex128)),
    "dense per sample and frame": lambda: Dense(randn(3, 2, 5, 7)).at(1),
    "gaussian": lambda: Gaussian((3, 5), 0.5).at(2),
    "noiselet": lambda: Noiselet((4, 8)).at(1),
    "scrambled odd": lambda: Scrambled((5, 7), 0.4).at(1),
    "scrambled even": lambda: Scrambled(12, 0.5),
    "pixel mask": lambda: PixelMask((5, 3), 0.5),
    "fourier": lambda: Fourier((5, 6), 0.5).at(3),
    "composition": lambda: (Scrambled((6, 5), 0.5) @ DCT((6, 5))).at(1),
    "function": lambda: FunctionOperator(lambda x: x.cumsum(-1)[..., ::2], 7),
    "moves": lambda: moving_targets(2, batch=3, size=3, targets=3).dynamics.at(1),
    "identity": lambda: Identity((2, 3)),
    "dct": lambda: DCT((3, 4)),
    "wavelet 1d": lambda: Wavelet(11),
    "wavelet 2d": lambda: Wavelet((5, 8)),
    "dual tree": lambda: DualTree((5, 4)),
    "wavelet 1d stretched": lambda: Wavelet(11, stretch=True),
    "wavelet planes": lambda: Wavelet((2, 3, 4, 6)),
    "dual tree planes stretched": lambda: DualTree((2, 5, 6), stretch=True),
    "gradient": lambda: Gradient((2, 3, 4), axes=(0, -1)),
    "wavelet patterns": lambda: WaveletPatterns((8, 8), 0.5).at(1),
    "sparse": lambda: Sparse(scipy.sparse.csr_array(randn(5, 12).relu().numpy()), (3, 4)),
    "weighted rows": lambda: WeightedRows(randn(1, 6).abs() + 0.1, Scrambled(12, 0.5)),
    "gradient thin": lambda: Gradient((1, 5)),
    "orthonormal composition": lambda: PixelMask((4, 4), 0.5).at(1) @ Wavelet((4, 4), "haar"),
    "disjoint multiple": lambda: 3 * CodedExposure(randn(3, 4, 5)),
    "dictionary": lambda: Dictionary((2, 3), 9),
    "hadamard": lambda: Hadamard((4, 8), 0.5, fixed=4).at(2),
    "blocks": lambda: Blocks(randn(3, 6), (5, 7), (2, 3)),
    "coded exposure": lambda: CodedExposure(randn(3, 4, 5) > 0),
    "cartesian": lambda: CartesianMRI(randn(5, 6) > 0),
    "cartesian coils": lambda: CartesianMRI(random_lines((7, 6), 3, 2, centre=2), 3 * ring_coils((7, 6), 3)).at(1),
    "cartesian slices": lambda: CartesianMRI(torch.ones(4, 5), randn(3, 2, 4, 5, dtype=torch.complex128)),
    "radial": lambda: NonCartesianMRI(golden_angle_spokes((6, 5), 2, 3), (6, 5)).at(1),
    "radial slices": lambda: NonCartesianMRI(3 * randn(11, 2), (5, 6), randn(3, 2, 5, 6, dtype=torch.complex128)),
    "adjoint": lambda: Scrambled((5, 7), 0.4).H.at(1),
    "gram": lambda: CartesianMRI(randn(2, 5, 6) > 0).gram.at(1),
    "multiple": lambda: ((1 - 2j) * Scrambled(12, 0.5)).at(1),
    "sum": lambda: (Identity(5) + 2 * Identity(5) / 3).at(1),
    "stack": lambda: Stack(PixelMask((4, 5), 1), -Scrambled((4, 5))).at(1),
    "flattened": lambda: CodedExposure(randn(3, 4, 5)).flattened(),
}
every_operator = pytest.mark.parametrize("name", OPERATORS)
PRECISIONS = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@every_operator
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_adjoint_is_exact_and_precision_follows_the_input(name, dtype):
    A = OPERATORS[name]()
    x, y = randn(3, *A.in_shape, dtype=dtype), randn(3, *A.out_shape, dtype=dtype, seed=1)
    image, back = A(x), A.adjoint(y)
    assert (image.shape, back.shape) == (y.shape, x.shape)
    assert image.dtype == back.dtype == (dtype.to_complex() if A.is_complex else dtype)
    tolerance = 500 * torch.finfo(dtype).eps
    assert_close((image * y.conj()).sum(), (x * back.conj()).sum(), atol=tolerance, rtol=tolerance)


@every_operator
def test_matrix_norm_and_row_energy_describe_the_map(name):
    A = OPERATORS[name]()
    x = randn(3, *A.in_shape)
    matrix = A.matrix(x)
    assert_close((matrix @ x.flatten(1)[..., None].to(matrix.dtype))[..., 0], A(x).flatten(1))
    ratio = A.norm(x) / torch.linalg.matrix_norm(matrix, 2)
    assert ((ratio > 1 - 1e-9) & (ratio < 1.1)).all()
    assert_close(A.row_energy(x).sum(1), matrix.abs().square().sum((1, 2)), rtol=0.5, atol=0)


@every_operator
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck(name, dtype):
    A = OPERATORS[name]()
    for function, shape in ((A, A.in_shape), (A.adjoint, A.out_shape)):
        assert torch.autograd.gradcheck(function, randn(3, *shape, dtype=dtype).requires_grad_(), fast_mode=True)


@every_operator
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_goes_forward_and_backward(name, half):
    A = OPERATORS[name]()
    exact = randn(3, *A.in_shape).requires_grad_()
    rounded = exact.detach().to(half).requires_grad_()
    for x in (exact, rounded):
        A(x).real.sum().backward()
    assert_close(rounded.grad.double(), exact.grad, atol=0.1, rtol=0.05)


@every_operator
def test_nothing_is_stale_after_a_move_or_after_inference_mode(name):
    A, fresh = OPERATORS[name](), OPERATORS[name]()
    x = randn(3, *A.in_shape)
    with torch.inference_mode():
        A(x.float()), A(x), A.norm(x)
    A.double()
    A(x.requires_grad_()).abs().sum().backward()
    assert_close(A(x), fresh(x))


@every_operator
def test_a_wrong_shape_is_named(name):
    A = OPERATORS[name]()
    with pytest.raises(ValueError, match="must have shape"):
        A(torch.zeros(3, A.in_size + 1))


@every_operator
def test_each_declared_property_holds_of_the_matrix(name):
    A = OPERATORS[name]()
    x, declared = randn(3, *A.in_shape), A.properties
    matrix = A.matrix(x)
    gram, rows = matrix @ matrix.mH, matrix.abs().square().sum(2)
    if declared.orthonormal_rows:
        assert_close(gram, torch.diag_embed(rows > 0.5).to(gram))
    if declared.disjoint_rows:
        assert ((matrix != 0).sum(1) <= 1).all()
    if declared.orthonormal_rows or declared.disjoint_rows:
        assert_close(A.row_energy(x), rows)
    if declared.identity:
        assert_close(matrix[0], torch.eye(A.in_size).double())
    if declared.mixes:
        assert (matrix.abs() > 1e-9).double().mean() > 0.7
    if (observed := A.observed(x)) is not None:
        assert torch.equal(observed.expand(rows.shape), rows > 0)
    if (coils := A.coils(x)) is not None:
        assert_close(coils[1](coils[0] * x[:, None]).flatten(1), A(x).flatten(1))


@every_operator
def test_the_shortcuts_equal_what_they_stand_for(name):
    A = OPERATORS[name]()
    x, y = randn(3, *A.in_shape), randn(3, *A.out_shape, seed=1)
    assert_close(A.normal(x), A.adjoint(A(x)))
    assert_close(A.gram(x), A.H(A(x)))
    assert_close(A.project(x), A.adjoint(A.precondition(A(x))))
    assert ((y * A.precondition(y)).real.flatten(1).sum(1) > 0).all()
    assert_close(torch.stack([A(x), A(2 * x)]), A(torch.stack([x, 2 * x])))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "function"])  # a user's function may index
def test_everything_stays_on_the_device_and_reads_no_value(name):
    A = OPERATORS[name]()
    with fake_cuda():
        x = torch.empty(3, *A.in_shape, device="cuda")
        results = [A.adjoint(A(x)), A.normal(x), A.project(x), A.norm(x), A.row_energy(x)]
    assert {result.device.type for result in results} == {"cuda"}


def test_the_algebra_is_that_of_matrices():
    a, b, c = randn(4, 6, dtype=torch.complex128), randn(4, 6, seed=1), randn(6, 3, seed=2)
    A, B, C = map(Dense, (a, b, c))
    expected = (2j * a - b / 3) @ (c + 0j)
    assert_close(((2j * A - B / 3) @ C).matrix(b)[0], expected)
    assert_close(Stack(A, -B).H.matrix(b)[0], torch.cat([a, -b]).mH.resolve_conj())
    assert_close(A.gram.matrix(b)[0], a.mH @ a)
    changing, x = Scrambled(6, 0.5), randn(1, 6)
    assert_close(Stack(2 * changing, B).at(3)(x), torch.cat([2 * changing.at(3)(x), B(x)], 1))


def test_hadamard_orders_against_scipy():
    natural = scipy.linalg.hadamard(32) / 32**0.5
    rows = {order: Hadamard((4, 8), 1, order=order).matrix(randn(1))[0].numpy() for order in ("natural", "sequency")}
    np.testing.assert_allclose(rows["natural"], natural)
    np.testing.assert_allclose(rows["sequency"], natural[np.argsort((np.diff(natural) != 0).sum(1))])
    coarse = Hadamard((8, 8), rows=16).matrix(randn(1))[0].numpy()
    binning = np.kron(np.eye(4), np.full((2, 2), 0.5))
    np.testing.assert_allclose(coarse.T @ coarse, np.kron(binning, binning), atol=1e-12)


def test_the_gradient_is_that_of_numpy():
    x = randn(2, 3, 4, 5)
    expected = [np.diff(x, axis=axis, append=x.numpy().take([-1], axis)) for axis in (1, 2, 3)]
    np.testing.assert_allclose(Gradient((3, 4, 5))(x), np.stack(expected, 1))


@pytest.mark.parametrize("kind", [Wavelet, DualTree])
def test_stacked_images_are_transformed_one_by_one(kind):
    x, W, one = randn(2, 3, 10, 12), kind((3, 10, 12)), kind((10, 12))
    assert_close(W.adjoint(x), one.adjoint(x).flatten(1))
    assert_close(W.magnitude(W.adjoint(x)), one.magnitude(one.adjoint(x)).flatten(1))
    assert torch.equal(W.subbands(x), one.subbands(x).repeat(3))


@pytest.mark.parametrize("shape", [(33,), (33, 50), (16, 21)])
def test_a_stretched_flat_signal_has_no_details(shape):
    W = Wavelet(shape, stretch=True)
    z = W.adjoint(torch.ones(1, *shape).double())
    assert z[0, W.subbands(z) > 0].abs().max() < 1e-9


@pytest.mark.parametrize("kind", [Noiselet, Scrambled, PixelMask, Fourier, Gaussian])
def test_seeded_operators_redraw_reproducibly(kind):
    x, before = randn(1, 8, 8), torch.get_rng_state()
    A = kind((8, 8), seed=3)
    assert torch.equal(A.at(5)(x), kind((8, 8), seed=3).at(5).at(9)(x))
    assert torch.equal(A(x), A.at(0)(x))
    assert not torch.equal(A.at(5)(x), A.at(6)(x))
    assert not torch.equal(A(x), kind((8, 8), seed=4)(x))
    assert torch.equal(kind((8, 8), seed=3, redraw=False).at(5)(x), A(x))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("bits", [2, 3, 4, 5, 6])
def test_noiselets_are_those_of_the_complex_recursion(bits):
    size = 2**bits
    complex_noiselets = functools.reduce(np.kron, [np.array([[1 - 1j, 1 + 1j], [1 + 1j, 1 - 1j]]) / 2] * bits)
    ours = Noiselet(size, 1.0).matrix(randn(1))[0].numpy()
    overlaps = np.sort(np.abs(ours @ (complex_noiselets.real + complex_noiselets.imag).T))
    np.testing.assert_allclose(overlaps[:, -1], 2**-0.5 if bits % 2 else 1)
    np.testing.assert_allclose(np.abs(ours), size**-0.5)
    np.testing.assert_allclose(ours @ ours.T, np.eye(size), atol=1e-12)


def test_dct_and_fourier_match_scipy():
    x = randn(2, 5, 6)
    np.testing.assert_allclose(
        DCT((5, 6)).adjoint(x), scipy.fft.dctn(x.numpy(), axes=(1, 2), norm="ortho").reshape(2, -1)
    )
    spectrum = scipy.fft.fft2(x.numpy(), norm="ortho").reshape(2, -1)
    np.testing.assert_allclose(Fourier((5, 6), 1.0)(x), spectrum, atol=1e-12)


@pytest.mark.parametrize("name", ["haar", "sym4"])
def test_wavelet_matches_pywavelets(name):
    x = randn(32, 64)
    coarse, *details = pywt.wavedec2(x.numpy(), name, "periodization", level=2)
    bands = [coarse, *(level[kind] for level in details for kind in (1, 0, 2))]
    ours = Wavelet((32, 64), name, levels=2).adjoint(x)
    np.testing.assert_allclose(ours, np.concatenate([band.ravel() for band in bands]), atol=1e-10)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 6), st.sampled_from([Wavelet, DualTree]))
def test_wavelet_frames_are_parseval_at_any_size_on_every_path(height, width, levels, kind):
    W, x = kind((height, width), levels=levels), randn(2, height, width)
    z = randn(2, W.in_size)
    assert_close(W(W.adjoint(x)), x)
    assert W.subbands(x).shape == (W.in_size,)
    compiled = W(z), W.adjoint(x)
    with torch_only():
        assert_close((W(z), W.adjoint(x)), compiled)


@pytest.mark.parametrize(
    "A",
    [*(Noiselet(size, 0.5) for size in (1, 2, 8, 256, 8192)), *(Scrambled(size, 1) for size in (1, 2, 9, 12))],
    ids=repr,
)
def test_sensing_kernels_match_the_torch_path(A):
    x, y = randn(2, A.in_size), randn(2, A.out_size)
    compiled = A(x), A.adjoint(y)
    with torch_only():
        assert_close((A(x), A.adjoint(y)), compiled)


@pytest.mark.parametrize("taps", HILBERT_PAIR)
def test_each_tree_is_orthonormal_with_two_vanishing_moments(taps):
    time = np.arange(len(taps))
    np.testing.assert_allclose(np.correlate(taps, taps, "full")[len(taps) - 1 :: 2], [1, 0, 0, 0, 0], atol=1e-13)
    np.testing.assert_allclose([taps @ ((-1.0) ** time * time**power) for power in (0, 1)], 0, atol=1e-13)


def test_the_two_trees_are_half_a_sample_apart():
    early, late = (np.fft.rfft(taps, 256)[1:64] for taps in HILBERT_PAIR)
    np.testing.assert_allclose(-np.angle(late / early) / (2 * math.pi * np.arange(1, 64) / 256), 0.5, atol=0.01)


@pytest.mark.parametrize("band", range(4, 13))
def test_dual_tree_atoms_form_hilbert_pairs(band):
    W = DualTree((128, 128))
    z = torch.zeros(2, 4, 128 * 128)
    position = int((W.subbands(z) == band).nonzero()[0])
    z[0, 0, position] = z[1, 3, position] = 1
    power = torch.fft.fft2(torch.complex(*W(z.flatten(1)))).abs().square()
    # An analytic wavelet lives on one side of each axis along which it oscillates.
    sides = [power[:, :64].sum(), power[:64].sum()]
    for side in [sides[0:1], sides[1:2], sides][(band - 1) % 3]:
        assert abs(2 * side / power.sum() - 1) > 0.93


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Noiselet((3, 4)), "power of two"),
        (lambda: Scrambled(8, 1.5), "rate must be at most 1"),
        (lambda: Scrambled(8, -1), "rate must be"),
        (lambda: Scrambled((0, 3)), "shape must be"),
        (lambda: Wavelet(8, "bior2.2"), "orthonormal"),
        (lambda: DualTree((8,)), "height, width"),
        (lambda: Gradient((3, 4), axes=(1, -1)), "different axes"),
        (lambda: Gradient((3, 4), axes=(2,)), "different axes"),
        (lambda: Identity(3) + Identity(4), "cannot add"),
        (lambda: Stack(Identity(3), Identity(4)), "one shape"),
        (lambda: Dense(torch.ones(3)), "A must have shape"),
        (lambda: Dense(torch.tensor([[math.inf]])), "A must be finite"),
        (lambda: Dense(torch.ones(2, 6), (2, 2)), "columns"),
        (lambda: DCT(3) @ DCT(4), "cannot compose"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_matrix_changed_in_place_gets_a_new_norm():
    matrix = randn(4, 6)
    A = Dense(matrix)
    before = A.norm(matrix)
    matrix *= 3
    assert_close(A.norm(matrix), 3 * before)


@pytest.mark.parametrize("build", [lambda: Wavelet((12, 20), "db3"), lambda: Wavelet(40), lambda: DualTree((16, 8))])
def test_large_frames_take_a_cascade_that_agrees_with_the_matrices(build, monkeypatch):
    dense = build()
    monkeypatch.setattr("torch_sparse_kf.operators.transforms.wavelets._LONGEST_DENSE", 0)
    cascade, x, z = build(), randn(2, *dense.out_shape), randn(2, dense.in_size)
    assert type(cascade._banks) is not type(dense._banks)
    with torch_only():
        torch.testing.assert_close((cascade(z), cascade.adjoint(x)), (dense(z), dense.adjoint(x)))


def test_taps_take_integer_samples():
    pcm = torch.tensor([1, 2, 3, 4, 5], dtype=torch.int16)
    A = Taps(pcm, 2, block=2)
    assert_close(A.at(1)(torch.tensor([[0.5, 0.25]])), torch.tensor([[2.0, 2.75]]))
    assert_close(A.framed(pcm), torch.tensor([[[1, 2], [3, 4], [5, math.nan]]]), equal_nan=True)
