"""A batch of operators against the same operators one by one."""

import copy

import pytest
import scipy.sparse
import torch
from _pretend_device import pretend
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import operators as ops
from torch_sparse_kf._kernels.dispatch import torch_only
from torch_sparse_kf.operators import PerFrame, PerSample
from torch_sparse_kf.operators.algebra import WeightedRows
from torch_sparse_kf.operators.batching import Batcher, _Loop, joined, samples_of
from torch_sparse_kf.operators.measured import packed

SHAPE = (16, 16)


def maps(seed, *lead):
    return randn(*lead, 3, *SHAPE, dtype=torch.complex128, seed=seed).to(torch.complex64)


def lines(seed, frames=4, acceleration=2):
    return ops.random_lines(SHAPE, frames, acceleration, centre=2, seed=seed)


def spokes(seed):
    return ops.golden_angle_spokes(SHAPE, 4, 3, first=7 * seed)


KINDS = {
    "pixel mask": lambda seed: ops.PixelMask(SHAPE, seed=seed),
    "scrambled": lambda seed: ops.Scrambled((5, 7), seed=seed),
    "noiselet": lambda seed: ops.Noiselet(SHAPE, seed=2**70 + seed),
    "some fixed": lambda seed: ops.Noiselet(SHAPE, seed=seed, redraw=seed > 0),
    "hadamard": lambda seed: ops.Hadamard(SHAPE, fixed=9, seed=seed),
    "fourier": lambda seed: ops.Fourier(SHAPE, seed=seed),
    "wavelet patterns": lambda seed: ops.WaveletPatterns(SHAPE, fixed=9, seed=seed),
    "wavelet masks": lambda seed: ops.WaveletPatterns(SHAPE, mask=lines(seed)[0]),
    "gaussian": lambda seed: ops.Gaussian(21, seed=seed),
    "matrix": lambda seed: ops.Dense(randn(5, 12, seed=seed), (3, 4)),
    "matrices": lambda seed: ops.Dense(randn(4, 5, 12, seed=seed)),
    "sparse": lambda seed: ops.Sparse(scipy.sparse.csr_array(randn(5, 12, seed=seed).relu().numpy()), (3, 4)),
    "blocks": lambda seed: ops.Blocks(randn(3, 6, seed=seed), (5, 7), (2, 3)),
    "snapshot": lambda seed: ops.CodedExposure(randn(3, 4, 5, seed=seed) > 0),
    "snapshots": lambda seed: PerFrame(lambda t: ops.CodedExposure(randn(3, 4, 5, seed=seed + 9 * t) > 0)),
    "blur": lambda seed: ops.Convolution(randn(3, 5, seed=seed), (6, 7)),
    "taps": lambda seed: ops.Taps(randn(30 + seed, seed=seed), 5, block=8),
    "steering": lambda seed: ops.Steering(randn(4, seed=seed), torch.tensor([90.0, 200.0]), randn(5)),
    "lines": lambda seed: ops.CartesianMRI(lines(seed)),
    "lines and maps": lambda seed: ops.CartesianMRI(lines(seed), maps(seed)),
    "lines under the same maps": lambda seed: ops.CartesianMRI(lines(seed, acceleration=2 + seed), maps(0)),
    "maps over the same lines": lambda seed: ops.CartesianMRI(lines(0), maps(seed)),
    "rows or columns": lambda seed: ops.CartesianMRI(lines(seed).mT if seed else lines(seed), maps(seed)),
    "spokes": lambda seed: ops.NonCartesianMRI(spokes(seed), SHAPE),
    "spokes and maps": lambda seed: ops.NonCartesianMRI(spokes(seed), SHAPE, maps(seed)),
    "spokes under the same maps": lambda seed: ops.NonCartesianMRI(spokes(seed), SHAPE, maps(0)),
    "scaled": lambda seed: (seed + 1j) * ops.Scrambled(12, seed=seed),
    "one scaled scan": lambda seed: (
        ops.CartesianMRI(lines(seed), maps(seed)) * 0.5 if seed else KINDS["lines and maps"](0)
    ),
    "composed": lambda seed: ops.Scrambled(SHAPE, seed=seed) @ ops.Wavelet(SHAPE),
    "stacked": lambda seed: ops.Stack(ops.PixelMask(12, seed=seed), ops.Dense(randn(3, 12, seed=seed))),
    "weighted": lambda seed: WeightedRows(randn(1, 3, seed=seed).abs() + 0.1, ops.Scrambled(12, seed=seed)),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def assert_each_as_alone(batch, alone, dtype, tolerance):
    count, first = len(alone), alone[0]
    dtype = dtype.to_complex() if first.is_complex else dtype
    x, y = (randn(2, count, *shape, dtype=torch.complex128) for shape in (first.in_shape, first.out_shape))
    x, y = (each.to(dtype) if dtype.is_complex else each.real.to(dtype) for each in (x, y))

    def close(found, expected):
        assert_close(found, expected, atol=tolerance * float(expected.abs().max()), rtol=0)

    for method, given in dict(forward=x, normal=x, project=x, adjoint=y, precondition=y).items():
        expected = torch.stack([getattr(A, method)(given[:, b]) for b, A in enumerate(alone)], 1)
        close(getattr(batch, method)(given), expected)
    close(batch(x[0, :1]), torch.cat([A(x[0, :1]) for A in alone]))
    for method in ("norm", "row_energy"):
        expected = torch.cat([getattr(A, method)(x) for A in alone])
        close(getattr(batch, method)(x).expand_as(expected), expected)
    if first.observed(x) is not None:
        assert torch.equal(batch.observed(x).expand(count, -1), torch.cat([A.observed(x) for A in alone]))
    if first.properties.explicit:
        close(batch.matrix(x), torch.cat([A.matrix(x) for A in alone]))
    if first.coils(x) is not None and not isinstance(batch, _Loop):
        sensitivities, F = batch.coils(x)
        close(F((sensitivities * x[0, :, None]).transpose(0, 1)).transpose(0, 1).flatten(1), batch(x[0]).flatten(1))
    readings, fewer, _ = packed(batch(x[0]).flatten(1), batch.flattened())
    close(fewer(x[0]), readings)
    close(fewer.adjoint(fewer.precondition(readings)), batch.project(x[0]))


@every_kind
def test_operators_of_one_kind_become_one_that_gives_what_each_gives(kind):
    operators = [KINDS[kind](seed) for seed in range(3)]
    batch, alone = PerSample(operators).at(2), [A.at(2) for A in operators]
    assert batch.batch == 3
    assert not any(isinstance(part, _Loop) for part in batch.modules())
    assert_each_as_alone(batch, alone, torch.float32, 1e-3 if "spokes" in kind else 1e-5)
    with torch_only():
        assert_each_as_alone(batch, alone, torch.float64, 1e-11)
        assert_each_as_alone(samples_of(batch, [2, 0]), [alone[2], alone[0]], torch.float64, 1e-11)
        again = joined([samples_of(batch, [1]), batch], [1, 3])
        assert not isinstance(again, _Loop)
        assert_each_as_alone(again, [alone[1], *alone], torch.float64, 1e-11)


@pytest.mark.parametrize(
    "kind", ["pixel mask", "scrambled", "noiselet", "hadamard", "fourier", "wavelet patterns", "gaussian"]
)
def test_seeds_that_draw_together_draw_exactly_what_they_draw_alone(kind):
    operators = [KINDS[kind](seed) for seed in range(5)]
    together = PerSample(operators).at(11).frame_state()
    for b, A in enumerate(operators):
        for name, value in A.at(11).frame_state().items():
            if name in ("_rows", "_signs", "_entries"):
                assert torch.equal(
                    together[name].expand(5, *together[name].shape[-value.squeeze().ndim :])[b], value.squeeze()
                )


@every_kind
def test_a_batch_takes_on_another_frames_state(kind):
    A = PerSample([KINDS[kind](seed) for seed in range(3)])
    x, used = randn(3, *A.in_shape), A.at(1)
    used.project(x)
    other = copy.deepcopy(used)
    other.load_frame_state(A.at(2).frame_state())
    assert_close(other.project(x), A.at(2).project(x))


@every_kind
def test_a_gpu_is_given_no_more_to_do_for_more_samples(kind):
    def counted(samples):
        A = PerSample([KINDS[kind](seed) for seed in range(samples)])
        with pretend() as counts:
            x = randn(samples, *A.in_shape).to("cuda")
            for t in range(3):
                counts.reset()
                A.at(t).project(x)
            return counts.launches, counts.waits

    assert counted(6) == counted(3)


def test_mixed_kinds_and_subclasses_are_applied_one_by_one():
    class Doubled(ops.PixelMask):
        def forward(self, x):
            return super().forward(x) * (1 + self.seed)

    sparse = ops.Sparse(scipy.sparse.eye_array(3, 12))
    for alone in ([Doubled(12, seed=seed) for seed in range(3)], [ops.PixelMask(12), ops.Scrambled(12), sparse]):
        batch, alone = PerSample(alone).at(1), [A.at(1) for A in alone]
        assert_each_as_alone(batch, alone, torch.float64, 1e-11)
        assert_each_as_alone(samples_of(batch, [2, 0]), [alone[2], alone[0]], torch.float64, 1e-11)
    with pytest.raises(ValueError, match="cannot be split"):
        samples_of(ops.FunctionOperator(lambda x: x * torch.arange(2.0)[:, None], 3, batch=2), [0])


def test_matrices_that_are_learned_or_written_to_are_followed():
    weights, x = [torch.nn.Parameter(randn(2, 3, seed=seed)) for seed in range(2)], randn(2, 3)
    for matrices in (weights, [each.detach().clone() for each in weights]):
        A = PerSample([ops.Dense(each) for each in matrices])
        with torch.inference_mode():
            A.at(0)(x)
        with torch.no_grad():
            matrices[1].mul_(2)
        assert_close(A.at(1)(x)[1], matrices[1] @ x[1])
    PerSample([ops.Dense(each) for each in weights]).at(0)(x).sum().backward()
    assert_close(weights[1].grad, x[1].expand(2, 3))


def test_what_does_not_change_is_stacked_once():
    scans, batcher = [ops.CartesianMRI(lines(seed), maps(seed, 2)) for seed in range(2)], Batcher([2, 2])
    first, second = (batcher([A.at(t) for A in scans]) for t in range(2))
    assert first.maps is second.maps
    x = randn(4, *SHAPE)
    assert_close(second(x), torch.cat([A.at(1)(own) for A, own in zip(scans, x.chunk(2), strict=True)]))


def test_only_a_padded_batch_outlasts_its_shortest_sequence():
    scans, x = [ops.CartesianMRI(lines(seed, frames=2 + seed)) for seed in range(2)], randn(2, *SHAPE)
    assert_close(PerSample(scans, padded=True).at(2)(x)[1], scans[1].at(2)(x[1]))
    for A, frame in ((PerSample(scans), 2), (PerSample(scans, padded=True), 3)):
        with pytest.raises(ValueError, match="covers"):
            A.at(frame)


@pytest.mark.parametrize("columns", [False, True])
def test_a_mask_on_the_device_keeps_the_transform_along_one_axis(columns, monkeypatch):
    mask, axes, fftn = (lines(0).mT if columns else lines(0)).contiguous(), [], torch.fft.fftn
    monkeypatch.setattr(torch.fft, "fftn", lambda x, dim: axes.append(dim) or fftn(x, dim=dim))
    A, x = ops.CartesianMRI(mask, maps(0)).at(1), randn(1, *SHAPE)
    with pretend():
        found = ops.CartesianMRI(mask.to("cuda"), maps(0).to("cuda")).at(1).normal(x.to("cuda")).cpu()
    assert axes == [(-1 if columns else -2,)]
    assert_close(found, A.adjoint(A(x)))
