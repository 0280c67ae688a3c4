"""Sums over all pairs of two point sets: spread onto nodes, convolve by FFT, interpolate."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.spatial import KDTree

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.far.near import THREADS, link_matrix
from pb_controller.model.far.stencil import Axis, Stencil, reach_m
from pb_controller.model.radio import PowerLaw

# These keep the temporary arrays at a few megabytes.
_PATCH_VALUES_AT_ONCE = 400_000
_WEIGHTS_AT_ONCE = 200_000


class ClosePairs(NamedTuple):
    target: Ints
    source: Ints
    distance_m: Floats
    mesh_gain: Floats


class Mesh:
    """Accurate for pairs beyond `radius_m`; `close_pairs` tells what it makes of the others.

    It is quickest if points that are neighbours in space are neighbours in their arrays too.
    """

    def __init__(
        self,
        targets_m: Floats,
        sources_m: Floats,
        law: PowerLaw,
        axes: Sequence[Axis],
        radius_m: float,
    ) -> None:
        self._law = law
        self._axes = axes
        self._radius_m = radius_m
        self._targets = _Side(targets_m, [target for target, _ in axes])
        self._sources = _Side(sources_m, [source for _, source in axes])
        self._lengths = [
            fft.next_fast_len(target.node_count + source.node_count - 1, real=True)
            for target, source in axes
        ]
        steps = [
            np.r_[: target.node_count, target.node_count - length : 0]
            for (target, _), length in zip(axes, self._lengths, strict=True)
        ]
        kernel = self._kernel(steps)
        self.largest_gain = float(kernel.max())
        # The real transform halves its axis, so it takes the longest; flat axes need none.
        by_length = sorted(range(3), key=self._lengths.__getitem__)
        self._fft_axes = [axis for axis in by_length[:2] if self._lengths[axis] > 1] + by_length[2:]
        self._spectrum = fft.rfftn(kernel, axes=self._fft_axes)

    def apply(self, power_w: Floats) -> Floats:
        return self._carry(power_w, self._sources, self._targets, self._spectrum)

    def transpose(self, weights: Floats) -> Floats:
        return self._carry(weights, self._targets, self._sources, self._spectrum.conj())

    def close_pairs(self) -> Iterator[ClosePairs]:
        """In batches: the pairs within the radius."""
        targets = self._targets
        sources = self._sources
        steps = [self._steps_within_radius(*axis) for axis in self._axes]
        if self._radius_m == 0 or min(len(along) for along in steps) == 0:
            return
        # One product gives a source's field on all nodes around it; each pair then reads its part.
        padded = [
            np.arange(along[0] - source.order + 1, along[-1] + target.order)
            for along, (target, source) in zip(steps, self._axes, strict=True)
        ]
        windows = sliding_window_view(self._kernel(padded), sources.orders)[..., ::-1, ::-1, ::-1]
        patch_shape = windows.shape[:3]
        shifted = windows.reshape(math.prod(patch_shape), -1).T
        first_step = np.array([along[0] for along in steps])
        stencil_offsets = _flat_offsets(targets.orders, patch_shape).astype(np.int32)
        strides = np.array([patch_shape[1] * patch_shape[2], patch_shape[2], 1])
        target_at = targets.first @ strides
        source_at = (sources.first + first_step) @ strides

        target_tree = KDTree(targets.points_m, balanced_tree=False)

        def pairs_of(batch: Ints) -> ClosePairs:
            pairs = KDTree(sources.points_m[batch]).sparse_distance_matrix(
                target_tree, self._radius_m, output_type="ndarray"
            )
            target = pairs["j"].copy()
            source = batch[pairs["i"]]
            patches = (sources.weights[batch] @ shifted).ravel()
            corner = pairs["i"] * shifted.shape[1] + target_at[target] - source_at[source]
            gain = np.empty(len(pairs))
            for first in range(0, len(pairs), pairs_at_once):
                part = slice(first, first + pairs_at_once)
                # A sparse product gathers and sums in one pass.
                nodes = corner[part].astype(np.int32)[:, None] + stencil_offsets
                weights = targets.weights.take(target[part], axis=0)
                gain[part] = link_matrix(nodes, weights, len(patches)) @ patches
            return ClosePairs(target, source, pairs["v"].copy(), gain)

        pairs_at_once = _WEIGHTS_AT_ONCE // len(stencil_offsets)
        batch_size = max(_PATCH_VALUES_AT_ONCE // shifted.shape[1], 32)
        batches = np.array_split(np.arange(len(source_at)), 1 + len(source_at) // batch_size)
        with ThreadPoolExecutor(THREADS) as threads:
            yield from threads.map(pairs_of, batches)

    def _steps_within_radius(self, target: Stencil, source: Stencil) -> Ints:
        """The differences of first nodes that a close pair can have along one axis."""
        steps = np.arange(source.order - source.node_count, target.node_count - target.order + 1)
        apart_m = np.abs(target.start_m - source.start_m + steps * target.spacing_m)
        return steps[apart_m <= self._radius_m + max(target.reach_m, source.reach_m)]

    def _kernel(self, steps: Sequence[Ints]) -> Floats:
        """The gain between nodes this many steps apart, levelled off where no far pair looks."""
        x_m, y_m, z_m = (
            target.origin_m - source.origin_m + along * target.spacing_m
            for along, (target, source) in zip(steps, self._axes, strict=True)
        )
        distance_m = np.sqrt(x_m[:, None, None] ** 2 + y_m[:, None] ** 2 + z_m**2)
        if reach_m(self._axes) == 0:
            return self._law(distance_m)
        # Two nodes may be closer than the law's floor although their points are not.
        distance_m = np.maximum(distance_m, self._radius_m - reach_m(self._axes))
        gain: Floats = self._law.at_1m * distance_m**-self._law.exponent
        return gain

    def _carry(self, values: Floats, start: "_Side", end: "_Side", spectrum: Floats) -> Floats:
        # Axis by axis, so that rows which are only padding are never transformed.
        *complex_axes, real_axis = self._fft_axes
        nodes = (start.spreading @ values).reshape(start.shape)
        nodes = fft.rfft(nodes, self._lengths[real_axis], real_axis)
        for axis in reversed(complex_axes):
            nodes = fft.fft(nodes, self._lengths[axis], axis, overwrite_x=True)
        nodes *= spectrum
        for axis in complex_axes:
            nodes = _head(fft.ifft(nodes, axis=axis, overwrite_x=True), axis, end.shape[axis])
        nodes = fft.irfft(nodes, self._lengths[real_axis], real_axis)
        result: Floats = end.interpolation @ _head(nodes, real_axis, end.shape[real_axis]).ravel()
        return result


class _Side:
    """One point set and its weights on the nodes."""

    def __init__(self, points_m: Floats, stencils: Sequence[Stencil]) -> None:
        self.points_m = points_m
        self.orders = tuple(stencil.order for stencil in stencils)
        self.shape = tuple(stencil.node_count for stencil in stencils)
        firsts, weights = zip(*map(Stencil.locate, stencils, points_m.T), strict=True)
        self.first = np.stack(firsts, axis=1)
        self.weights = np.einsum("px,py,pz->pxyz", *weights).reshape(len(points_m), -1)
        corner = np.ravel_multi_index(firsts, self.shape).astype(np.int32)
        nodes = corner[:, None] + _flat_offsets(self.orders, self.shape).astype(np.int32)
        self.interpolation = link_matrix(nodes, self.weights, math.prod(self.shape))
        self.spreading = self.interpolation.T


def _flat_offsets(orders: tuple[int, ...], shape: tuple[int, ...]) -> Ints:
    """Where a stencil's nodes lie in a flattened array, counted from its first."""
    return np.asarray(np.ravel_multi_index(tuple(np.indices(orders).reshape(3, -1)), shape))


def _head(values: Floats, axis: int, count: int) -> Floats:
    return values[(slice(None),) * axis + (slice(count),)]
