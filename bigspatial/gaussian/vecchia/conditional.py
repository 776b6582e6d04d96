"""NNGP's conditional: each value regressed on a few neighbours, one site to a lane.

`conditional_sums` states the formula, NNGP's equation 3. The rest is its vectorised loop.
"""

import math
from typing import NamedTuple

import numpy as np

from bigspatial.arrays import GROUP_AXIS, TIME_AXIS, FloatArray, IntArray
from bigspatial.covariance.correlations import look_up, within_table
from bigspatial.covariance.terms import Covariance, Slope, TermArrays
from bigspatial.gaussian.least_squares import Sums
from bigspatial.gaussian.sites import Nodes
from bigspatial.jit import compiled, helper, inlined, uncounted
from bigspatial.linalg.lanes import (
    BLOCK,
    cholesky,
    dot,
    innovation_weights,
    padded,
    row_of,
    solve_four,
    symmetric_product,
)
from bigspatial.simd import (
    LANES,
    Pointer,
    Vector,
    add_product,
    advance,
    broadcast,
    load,
    pointer_to,
    shifted,
    store,
    workspace,
)
from bigspatial.vertical import DEPTH_AXIS

_REMOTE = 1e80


class Block(NamedTuple):
    """Working memory. Each array is a run of vectors."""

    size: int
    entries: int  # In one packed triangle.
    offsets: FloatArray  # (3, size): positions less the site's
    scaled: FloatArray  # (terms, 3, size)
    noise: FloatArray  # (size,)
    matrix: FloatArray  # (entries,)
    weights: FloatArray  # (size,)
    kept: FloatArray  # (terms, 3, entries): u, covariance, and its derivative in u
    lags: FloatArray  # (size,): times less the site's
    groups: FloatArray  # (size,)
    drops: FloatArray  # (size,): depths less the site's


def make_block(neighbors: int, terms: int, keep: bool = False) -> Block:
    size = padded(neighbors + 1)
    entries = size * (size + 1) // 2
    lengths = 3 * size, terms * 3 * size, size, entries, size, keep * terms * 3 * entries
    return Block(size, entries, *map(workspace, (*lengths, size, size, size)))


@uncounted
@inlined
def place_site(
    block: Block,
    lane: int,
    targets: FloatArray,
    target: int,
    positions: FloatArray,
    noise: FloatArray,
    neighbors: IntArray,
    row: int,
) -> None:
    """Put `targets[target]` and `neighbors[row]` in a lane. The site's own noise is left at 0."""
    size, offsets, block_noise = block.size, pointer_to(block.offsets), pointer_to(block.noise)
    spatial = positions.shape[1] >= 3
    for k in range(size - 1):
        slot = k * LANES + lane
        other = neighbors[row, k] if k < neighbors.shape[1] else -1
        x, y, z, variance = _REMOTE * (k + 1), 0.0, 0.0, 0.0
        if other >= 0:
            x = positions[other, 0] - targets[target, 0]
            y = positions[other, 1] - targets[target, 1]
            if spatial:
                z = positions[other, 2] - targets[target, 2]
            variance = noise[other]
        offsets[slot] = x
        offsets[slot + size * LANES] = y
        offsets[slot + 2 * size * LANES] = z
        block_noise[slot] = variance
    if positions.shape[1] > TIME_AXIS:
        _place_lags(block, lane, targets, target, positions, neighbors, row)


@uncounted
@helper
def _place_lags(
    block: Block,
    lane: int,
    targets: FloatArray,
    target: int,
    positions: FloatArray,
    neighbors: IntArray,
    row: int,
) -> None:
    lags, groups, grouped = block.lags, block.groups, positions.shape[1] > GROUP_AXIS
    for k in range(min(neighbors.shape[1], block.size - 1)):
        slot, other = k * LANES + lane, neighbors[row, k]
        lags[slot] = positions[other, TIME_AXIS] - targets[target, TIME_AXIS] if other >= 0 else 0.0
        groups[slot] = positions[other, GROUP_AXIS] if grouped and other >= 0 else 0.0
    if grouped:
        groups[(block.size - 1) * LANES + lane] = targets[target, GROUP_AXIS]
    if positions.shape[1] > DEPTH_AXIS:
        drops, own = block.drops, targets[target, DEPTH_AXIS]
        for k in range(min(neighbors.shape[1], block.size - 1)):
            other = neighbors[row, k]
            drops[k * LANES + lane] = positions[other, DEPTH_AXIS] - own if other >= 0 else 0.0


@uncounted
@helper
def fill_covariance(block: Block, terms: TermArrays) -> None:
    """Fill the block's matrix, and keep each term's parts where derivatives will be wanted."""
    size, entries, matrix = block.size, block.entries, pointer_to(block.matrix)
    keep, lags, drops = len(block.kept) > 0, pointer_to(block.lags), pointer_to(block.drops)
    for term in range(len(terms.variances)):
        scaled = advance(pointer_to(block.scaled), term * 3 * size)
        _scale(pointer_to(block.offsets), size, terms.scalings, term, scaled)
        table, variance = table_of(terms, term, 0), broadcast(terms.variances[term])
        rate, vertical_rate = terms.rates[term], terms.vertical_rates[term]
        if rate:
            _carry(lags, size, terms.scalings, term, scaled)
        if keep:
            u = advance(pointer_to(block.kept), term * 3 * entries)
            _squared_distances(scaled, size, u)
            if rate:
                _add_all_lags(lags, rate, size, u)
            if vertical_rate:
                _add_all_lags(drops, vertical_rate, size, u)
            for entry in range(entries):
                value, slope = look_up(table, advance(u, entry))
                value = variance * value
                store(u, entries + entry, value)
                store(u, 2 * entries + entry, variance * slope)
                store(matrix, entry, value + load(matrix, entry) if term else value)
        elif term == 0:
            _squared_distances(scaled, size, matrix)
            if rate:
                _add_all_lags(lags, rate, size, matrix)
            if vertical_rate:
                _add_all_lags(drops, vertical_rate, size, matrix)
            for entry in range(entries):
                store(matrix, entry, variance * look_up(table, advance(matrix, entry))[0])
        else:
            u = pointer_to(block.weights)  # Free until the factor is known.
            for i in range(size):
                _distances_to(scaled, size, i, u)
                if rate:
                    _add_lags(lags, rate, i, u)
                if vertical_rate:
                    _add_lags(drops, vertical_rate, i, u)
                row = row_of(matrix, i)
                for k in range(i + 1):
                    value = look_up(table, advance(u, k))[0]
                    store(row, k, add_product(load(row, k), variance, value))
    for i in range(size):
        row = row_of(matrix, i)
        store(row, i, load(row, i) + load(pointer_to(block.noise), i))
    if terms.shared:
        add_within_groups(pointer_to(block.groups), size, terms.shared, matrix)


@uncounted
@helper
def add_within_groups(groups: Pointer, size: int, amount: float, matrix: Pointer) -> None:
    for i in range(size):
        row = row_of(matrix, i)
        for k in range(i + 1):
            for lane in range(LANES):
                group = groups[i * LANES + lane]
                if group > 0.0 and group == groups[k * LANES + lane]:
                    row[k * LANES + lane] += amount


@uncounted
@inlined
def _add_lags(lags: Pointer, rate: float, i: int, out: Pointer) -> None:
    squared_rate, own = broadcast(rate * rate), load(lags, i)
    for k in range(i + 1):
        lag = load(lags, k) - own
        store(out, k, within_table(add_product(load(out, k), squared_rate * lag, lag)))


@uncounted
@helper
def _add_all_lags(lags: Pointer, rate: float, size: int, out: Pointer) -> None:
    for i in range(size):
        _add_lags(lags, rate, i, row_of(out, i))


@uncounted
@inlined
def table_of(terms: TermArrays, term: int, which: int) -> Pointer:
    return shifted(pointer_to(terms.tables), (2 * term + which) * terms.tables.shape[2] * 4)


@uncounted
@inlined
def _scale(offsets: Pointer, size: int, scalings: FloatArray, term: int, out: Pointer) -> None:
    for axis in range(3):
        a, b = broadcast(scalings[term, axis, 0]), broadcast(scalings[term, axis, 1])
        c = broadcast(scalings[term, axis, 2])
        for i in range(size):
            value = add_product(a * load(offsets, i), b, load(offsets, size + i))
            store(out, axis * size + i, add_product(value, c, load(offsets, 2 * size + i)))


@uncounted
@inlined
def _carry(lags: Pointer, size: int, scalings: FloatArray, term: int, scaled: Pointer) -> None:
    """Move each scaled place to where the field's motion puts it at the site's own time."""
    for axis in range(3):
        if scalings[term, axis, TIME_AXIS]:
            shear, row = broadcast(scalings[term, axis, TIME_AXIS]), advance(scaled, axis * size)
            for i in range(size):
                store(row, i, add_product(load(row, i), shear, load(lags, i)))


@uncounted
@inlined
def _distances_to(scaled: Pointer, size: int, i: int, out: Pointer) -> None:
    ys, zs = advance(scaled, size), advance(scaled, 2 * size)
    x, y, z = load(scaled, i), load(ys, i), load(zs, i)
    for k in range(i + 1):
        dx, dy, dz = load(scaled, k) - x, load(ys, k) - y, load(zs, k) - z
        store(out, k, within_table(add_product(add_product(dx * dx, dy, dy), dz, dz)))


@uncounted
@helper
def _squared_distances(scaled: Pointer, size: int, out: Pointer) -> None:
    for i in range(size):
        _distances_to(scaled, size, i, row_of(out, i))


class _Totals(NamedTuple):
    """Running sums, lane by lane, and the working memory that only the likelihood needs."""

    gram: FloatArray  # (columns, columns)
    log_determinant_slopes: FloatArray  # (slopes,)
    half_gram_slopes: FloatArray  # (slopes, columns, columns); the other half is its transpose
    information: FloatArray  # (slopes, slopes), lower triangle
    rows: FloatArray  # (columns + slopes, size): Z, then each derivative times the contrast
    innovations: FloatArray  # (columns,), in conditional sds
    site_weights: FloatArray  # (1,)
    noise_slope: FloatArray  # (sensors, size)
    derivative: FloatArray  # (entries,)


def conditional_sums(
    nodes: Nodes,
    sites: IntArray,
    neighbors: IntArray,
    site_weights: FloatArray,
    covariance: Covariance,
    slopes: IntArray,
) -> Sums:
    """Add up the conditional densities of `sites`, each counted `site_weights` times.

    This is NNGP's conditional, equation 3, and BORA-GP's equation 1 on other neighbours:

        p(w) = prod_i N(w_i | B_i w_N, F_i)
        B_i = C_iN C_NN^-1
        F_i = C_ii - C_iN C_NN^-1 C_Ni

    N is `neighbors[i]`, and w is each of `nodes.columns`. With e_i = (w_i - B_i w_N) / sqrt(F_i),
    the result's `log_determinant` is the sum of log F_i, and its `gram` that of e_i e_i'.
    `least_squares.profile` turns those into the log-likelihood.

    C is `covariance` plus `nodes.noise` on the diagonal, so this is the response model of NNGP's
    section 4.2. The same pass gives the derivatives, which the paper does not use.

    Row i of `neighbors` holds the nodes that `sites[i]` is conditioned on, padded with -1.
    `slopes` is (derivatives, 4); see `Slope`.
    """
    columns, count = nodes.columns.shape[1], len(slopes)
    block = make_block(neighbors.shape[1], len(covariance.terms), keep=count > 0)
    shapes = (columns, columns), (count,), (count, columns, columns), (count, count)
    nodes = nodes._replace(noise_slope=nodes.noise_slope.reshape(len(nodes.noise), -1))
    noise_slopes = nodes.noise_slope.shape[1] * block.size
    scratch = padded(columns + count) * block.size, columns, 1, noise_slopes, block.entries
    totals = _Totals(*(workspace(n) for n in (*map(math.prod, shapes), *scratch)))
    log_determinant, singular = _accumulate(
        nodes, sites, neighbors, site_weights, covariance.arrays(slopes), slopes, block, totals
    )
    gram, log_determinant_slopes, half, information = (
        total.reshape(*shape, LANES).sum(axis=-1)
        for total, shape in zip(totals, shapes, strict=False)
    )
    return Sums(
        float(site_weights.sum()),
        singular,
        log_determinant,
        gram,
        log_determinant_slopes,
        half + half.transpose(0, 2, 1),
        information + np.tril(information, -1).T,
    )


@compiled
def _accumulate(
    nodes: Nodes,
    sites: IntArray,
    neighbors: IntArray,
    site_weights: FloatArray,
    terms: TermArrays,
    slopes: IntArray,
    block: Block,
    totals: _Totals,
) -> tuple[float, float]:
    size, columns, last = block.size, nodes.columns.shape[1], block.size - 1
    factor, contrast = pointer_to(block.matrix), pointer_to(block.weights)
    rows, innovations = pointer_to(totals.rows), pointer_to(totals.innovations)
    log_determinant = singular = 0.0
    sensors = nodes.noise_slope.shape[1] if len(slopes) else 0
    for first in range(0, len(sites), LANES):
        for lane in range(LANES):
            row = min(first + lane, len(sites) - 1)  # Spare lanes repeat a site, with no weight.
            site = sites[row]
            totals.site_weights[lane] = site_weights[row] if row == first + lane else 0.0
            place_site(
                block, lane, nodes.positions, site, nodes.positions, nodes.noise, neighbors, row
            )
            block.noise[last * LANES + lane] = nodes.noise[site]
            for k in range(size):
                node = site if k == last else neighbors[row, k] if k < neighbors.shape[1] else -1
                slot = k * LANES + lane
                for sensor in range(sensors):
                    value = nodes.noise_slope[node, sensor] if node >= 0 else 0.0
                    totals.noise_slope[sensor * size * LANES + slot] = value
                for column in range(columns):
                    value = nodes.columns[node, column] if node >= 0 else 0.0
                    rows[column * size * LANES + slot] = value
        fill_covariance(block, terms)
        cholesky(factor, size)
        innovation_weights(factor, size, contrast)

        inverse_sd = advance(row_of(factor, last), last)
        for lane in range(LANES):
            if inverse_sd[lane] > 0.0:
                log_determinant -= 2 * totals.site_weights[lane] * math.log(inverse_sd[lane])
            else:
                singular += 1
        weight = load(pointer_to(totals.site_weights), 0)
        for column in range(columns):
            innovation = dot(contrast, advance(rows, column * size), size)
            store(innovations, column, innovation * load(inverse_sd, 0))
        for column in range(columns):
            scaled = weight * load(innovations, column)
            _add_multiple(pointer_to(totals.gram), column, scaled, innovations, columns)
        if len(slopes):
            _apply_derivatives(block, terms, slopes, totals, advance(rows, columns * size))
            _add_slopes(block, totals, columns, len(slopes))
    return log_determinant, singular


@uncounted
@inlined
def _add_multiple(totals: Pointer, row: int, multiple: Vector, values: Pointer, count: int) -> None:
    for k in range(count):
        entry = row * count + k
        store(totals, entry, add_product(load(totals, entry), multiple, load(values, k)))


@uncounted
@helper
def _apply_derivatives(
    block: Block, terms: TermArrays, slopes: IntArray, totals: _Totals, out: Pointer
) -> None:
    """Multiply the contrast by each derivative of the block's covariance."""
    size, entries = block.size, block.entries
    contrast, derivative = pointer_to(block.weights), pointer_to(totals.derivative)
    for index in range(len(slopes)):
        kind, term, product = slopes[index, 0], slopes[index, 1], advance(out, index * size)
        if kind == Slope.NUGGET.value:
            noise_slope = advance(pointer_to(totals.noise_slope), slopes[index, 2] * size)
            for k in range(size):
                store(product, k, load(contrast, k) * load(noise_slope, k))
            continue
        u = advance(pointer_to(block.kept), term * 3 * entries)
        in_u = advance(u, 2 * entries)
        if kind == Slope.SHAPE.value:
            table, variance = table_of(terms, term, 1), broadcast(terms.variances[term])
            for entry in range(entries):
                store(derivative, entry, variance * look_up(table, advance(u, entry))[0])
        elif kind == Slope.SCALE.value:
            for entry in range(entries):
                store(derivative, entry, load(u, entry) * load(in_u, entry))
        elif kind == Slope.SHARED.value:
            for entry in range(entries):
                store(derivative, entry, broadcast(0.0))
            add_within_groups(pointer_to(block.groups), size, 1.0, derivative)
        elif kind == Slope.METRIC.value:
            p = advance(pointer_to(block.scaled), (term * 3 + slopes[index, 2]) * size)
            q = advance(pointer_to(block.scaled), (term * 3 + slopes[index, 3]) * size)
            if slopes[index, 3] == TIME_AXIS:
                q = product  # Free until the product is formed.
                for k in range(size):
                    store(q, k, broadcast(terms.rates[term]) * load(pointer_to(block.lags), k))
                if slopes[index, 2] == TIME_AXIS:
                    p = q
            elif slopes[index, 3] == DEPTH_AXIS:
                p = q = product
                rate = broadcast(terms.vertical_rates[term])
                for k in range(size):
                    store(q, k, rate * load(pointer_to(block.drops), k))
            for i in range(size):
                source = row_of(in_u, i)
                row = row_of(derivative, i)
                p_i = load(p, i)
                q_i = load(q, i)
                for k in range(i + 1):
                    store(row, k, load(source, k) * (load(p, k) - p_i) * (load(q, k) - q_i))
        matrix = advance(u, entries) if kind == Slope.VARIANCE.value else derivative
        symmetric_product(matrix, size, contrast, product)


@uncounted
@helper
def _add_slopes(block: Block, totals: _Totals, columns: int, count: int) -> None:
    """Whiten the rows, after which every term of the gradient is a dot product of two."""
    size, last = block.size, block.size - 1
    factor, rows = pointer_to(block.matrix), pointer_to(totals.rows)
    for first in range(0, columns + count, BLOCK):
        a = advance(rows, first * size)
        solve_four(factor, size, a, advance(a, size), advance(a, 2 * size), advance(a, 3 * size))
    inverse_sd = load(row_of(factor, last), last)
    weight = load(pointer_to(totals.site_weights), 0) * inverse_sd
    half, innovations = broadcast(0.5), pointer_to(totals.innovations)
    determinants = pointer_to(totals.log_determinant_slopes)
    information = pointer_to(totals.information)
    for j in range(count):
        row = advance(rows, (columns + j) * size)
        own = load(row, last)  # The conditional variance's slope, over the conditional sd.
        store(determinants, j, add_product(load(determinants, j), weight, own))
        for column in range(columns):
            other = advance(rows, column * size)
            change = half * own * load(other, last) - dot(row, other, size)
            grams = pointer_to(totals.half_gram_slopes)
            _add_multiple(grams, j * columns + column, weight * change, innovations, columns)
        for k in range(j + 1):
            other = advance(rows, (columns + k) * size)
            shared = dot(row, other, size) - half * own * load(other, last)
            entry = j * count + k
            store(
                information,
                entry,
                add_product(load(information, entry), weight * inverse_sd, shared),
            )
