"""Stitching for many sites: each value given a few of its own variable's, and of its parents'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.correlations import look_up, matern_tables, within_table
from bigspatial.covariance.multivariate import DRIFT, KINDS, PLAIN, SHAPE, STRETCH, CrossMatern
from bigspatial.gaussian.sites import Nodes, Sites
from bigspatial.gaussian.stitching.variables import (
    Share,
    ShareRequest,
    Stacked,
    Variable,
    is_positive_definite,
    normal_constant,
    nugget_slopes,
    spans,
)
from bigspatial.gaussian.vecchia.kriging import Rule, VisibleRule
from bigspatial.graphs.neighbors import Index
from bigspatial.jit import compiled, helper, inlined, uncounted
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.lanes import (
    BLOCK,
    cholesky,
    dot,
    innovation_weights,
    padded,
    row_of,
    solve_four,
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

_REMOTE = 1e80  # Where phantoms stand, as in `vecchia.conditional`.


class BlockLayout(NamedTuple):
    starts: IntArray  # (variables + 1,) rows of the block
    first_nodes: IntArray  # (size,): where each row's variable begins among the nodes
    shifts: FloatArray  # (size, 3): each row's variable's, less the site's
    scales: FloatArray  # (pairs,)
    rates: FloatArray  # (pairs,)
    tables: FloatArray  # (distinct, 2, pieces, 4)
    table_numbers: IntArray  # (pairs,)
    chain: FloatArray  # (pairs, KINDS, slopes)
    nuggets: IntArray  # (sensors, variables): the slope that is each nugget, or -1


class Work(NamedTuple):
    """Runs of vectors, but for `nodes`."""

    nodes: IntArray  # (size, LANES), with -1 for a phantom
    offsets: FloatArray  # (3, size)
    matrix: FloatArray  # (entries,)
    kept: FloatArray  # (3, entries): u, the correlation, and its derivative in u
    contrast: FloatArray  # (size,)
    spare: FloatArray  # (2, size)
    rows: FloatArray  # (slopes + 1, size): each derivative times the contrast, then the residual


def lay_out(
    cross: CrossMatern, first_nodes: Sequence[int], counts: list[int], slopes: Sequence[int]
) -> BlockLayout:
    counts[-1] += padded(sum(counts) + 1) - sum(counts)
    members = range(len(cross))
    pairs = [cross.pair(a, b) for a in members for b in range(a + 1)]
    smoothnesses, table_numbers = np.unique([pair.nu for pair in pairs], return_inverse=True)
    shifts = np.zeros((len(cross), 3))
    for a in members:
        shifts[a, : cross.axes.shape[1]] = cross.shifted(a, np.zeros(cross.axes.shape[1]))
    nuggets = np.full((len(cross.nuggets(0)), len(cross)), -1)
    for (a, sensor), slope in nugget_slopes(slopes, cross).items():
        nuggets[sensor, a] = slope
    return BlockLayout(
        np.cumsum([0, *counts]),
        np.repeat(first_nodes, counts),
        np.repeat(shifts - shifts[-1], counts, axis=0),
        np.array([pair.scale for pair in pairs]),
        np.array([pair.rate for pair in pairs]),
        np.array([matern_tables(nu) for nu in smoothnesses.tolist()]),
        table_numbers,
        cross.chain_rule(slopes) if slopes else np.zeros((len(pairs), KINDS, 0)),
        nuggets,
    )


@uncounted
@inlined
def place(
    nodes: Nodes,
    sites: Nodes,
    neighbors: IntArray,
    site: int,
    lane: int,
    layout: BlockLayout,
    work: Work,
) -> None:
    size, offsets = len(work.nodes), pointer_to(work.offsets)
    for k in range(size - 1):
        node = neighbors[site, k] if k < neighbors.shape[1] else -1
        node = layout.first_nodes[k] + node if node >= 0 else -1
        work.nodes[k, lane] = node
        for axis in range(nodes.positions.shape[1]):
            offset = _REMOTE * (k + 1)
            if node >= 0:
                offset = nodes.positions[node, axis] - sites.positions[site, axis]
            offsets[(axis * size + k) * LANES + lane] = offset + layout.shifts[k, axis]


@uncounted
@inlined
def gather(
    of_nodes: FloatArray, of_sites: FloatArray, first: int, nodes: IntArray, out: Pointer
) -> None:
    last = len(nodes) - 1
    for lane in range(LANES):
        for k in range(last):
            out[k * LANES + lane] = of_nodes[nodes[k, lane]] if nodes[k, lane] >= 0 else 0.0
        out[last * LANES + lane] = of_sites[min(first + lane, len(of_sites) - 1)]


@uncounted
@inlined
def _table(layout: BlockLayout, pair: int, which: int) -> Pointer:
    number = 2 * layout.table_numbers[pair] + which
    return shifted(pointer_to(layout.tables), number * layout.tables.shape[2] * 4)


@uncounted
@helper
def fill(layout: BlockLayout, work: Work) -> None:
    size, starts, keep = len(work.nodes), layout.starts, layout.chain.shape[2] > 0
    entries, xs, pair = size * (size + 1) // 2, pointer_to(work.offsets), 0
    ys, zs = advance(xs, size), advance(xs, 2 * size)
    for a in range(len(starts) - 1):
        for b in range(a + 1):
            scale, rate = broadcast(layout.scales[pair]), broadcast(layout.rates[pair])
            table, low, high = _table(layout, pair, 0), starts[b], starts[b + 1]
            for i in range(starts[a], starts[a + 1]):
                row = row_of(pointer_to(work.matrix), i)
                u = row_of(pointer_to(work.kept), i) if keep else row
                x, y, z = load(xs, i), load(ys, i), load(zs, i)
                for k in range(low, min(high, i + 1)):
                    dx, dy, dz = load(xs, k) - x, load(ys, k) - y, load(zs, k) - z
                    square = add_product(add_product(dx * dx, dy, dy), dz, dz)
                    store(u, k, within_table(rate * square))
                for k in range(low, min(high, i + 1)):
                    value, slope = look_up(table, advance(u, k))
                    store(row, k, scale * value)
                    if keep:
                        store(u, entries + k, value)
                        store(u, 2 * entries + k, slope)
            pair += 1


@uncounted
@helper
def apply_derivatives(layout: BlockLayout, work: Work) -> None:
    """Multiply the contrast by each derivative, but for those of the noise."""
    size, starts, slopes = len(work.nodes), layout.starts, layout.chain.shape[2]
    rows, product, pair = pointer_to(work.rows), pointer_to(work.spare), 0
    for k in range(slopes * size):
        store(rows, k, broadcast(0.0))
    for a in range(len(starts) - 1):
        for b in range(a + 1):
            for kind in range(KINDS):
                known = False
                for slope in range(slopes):
                    if layout.chain[pair, kind, slope] == 0.0:
                        continue
                    if not known:
                        _multiply(layout, work, a, b, pair, kind)
                        known = True
                    mix = broadcast(layout.chain[pair, kind, slope])
                    out = advance(rows, slope * size)
                    for k in range(starts[b], starts[a + 1]):
                        store(out, k, add_product(load(out, k), mix, load(product, k)))
            pair += 1


@uncounted
@inlined
def _apply_nuggets(layout: BlockLayout, work: Work, sensor: int) -> None:
    """The same for one sensor's nuggets. `spare` comes with the slopes of the noise in them."""
    size, starts, of_noise = len(work.nodes), layout.starts, pointer_to(work.spare)
    rows, contrast = pointer_to(work.rows), pointer_to(work.contrast)
    for a in range(len(starts) - 1):
        slope = layout.nuggets[sensor, a]
        if slope >= 0:
            for k in range(starts[a], starts[a + 1]):
                store(rows, slope * size + k, load(of_noise, k) * load(contrast, k))


@uncounted
@helper
def _multiply(layout: BlockLayout, work: Work, a: int, b: int, pair: int, kind: int) -> None:
    """Put in `spare` the contrast times one kind of derivative of one pair's rectangle."""
    size, starts, table = len(work.nodes), layout.starts, _table(layout, pair, 1)
    entries, low, zero = size * (size + 1) // 2, starts[b], broadcast(0.0)
    contrast, product = pointer_to(work.contrast), pointer_to(work.spare)
    along = advance(pointer_to(work.offsets), max(kind - DRIFT, 0) * size)
    for k in range(low, starts[a + 1]):
        store(product, k, zero)
    for i in range(starts[a], starts[a + 1]):
        u, high = row_of(pointer_to(work.kept), i), min(starts[b + 1], i)
        row = advance(u, entries) if kind == PLAIN else advance(product, size)
        if kind == SHAPE:
            for k in range(low, high):
                store(row, k, look_up(table, advance(u, k))[0])
        elif kind == STRETCH:
            for k in range(low, high):
                store(row, k, load(u, k) * load(u, 2 * entries + k))
        elif kind >= DRIFT:
            for k in range(low, high):
                store(row, k, (load(along, i) - load(along, k)) * load(u, 2 * entries + k))
        own = load(contrast, i)
        total = own if kind == PLAIN and a == b else zero
        for k in range(low, high):
            total = add_product(total, load(row, k), load(contrast, k))
            store(product, k, add_product(load(product, k), load(row, k), own))
        store(product, i, total)


class _Results(NamedTuple):
    """A likelihood needs the first three, and kriging the others. Any may be empty."""

    innovations: FloatArray  # (sites, columns): each site less its regression
    gradient: FloatArray  # (slopes,) vectors
    information: FloatArray  # (slopes, slopes) vectors, lower triangle
    weights: FloatArray  # (sites, neighbours)
    variances: FloatArray  # (sites,)


class Regressed(NamedTuple):
    innovations: FloatArray
    variances: FloatArray  # 0 where only rounding error is left.
    weights: FloatArray
    gradient: FloatArray
    information: FloatArray


def regress(
    cross: CrossMatern,
    nodes: Nodes,
    first_nodes: Sequence[int],
    sites: Nodes,
    lists: Sequence[IntArray],
    slopes: Sequence[int] = (),
    weights: bool = False,
) -> Regressed:
    """Regress `sites`, of the last variable, on their neighbours among each variable's nodes.

    `lists` are (sites, m), count from each variable's first node, and are padded with -1.
    """
    neighbors, count = np.hstack(lists), len(slopes)
    layout = lay_out(cross, first_nodes, [one.shape[1] for one in lists], slopes)
    size = int(layout.starts[-1])
    entries = size * (size + 1) // 2
    lengths = 3 * size, entries, 3 * entries, size, 2 * size, padded(count + 1) * size
    work = Work(np.empty((size, LANES), dtype=np.int64), *map(workspace, lengths))
    results = _Results(
        np.empty(sites.columns.shape),
        workspace(count),
        workspace(count * count),
        np.empty(neighbors.shape if weights else (0, 0)),
        np.empty(len(neighbors)),
    )
    _regress(nodes, sites, neighbors, layout, work, results)
    gradient = results.gradient.reshape(count, LANES).sum(axis=1)
    lower = results.information.reshape(count, count, LANES).sum(axis=2)
    information = lower + np.tril(lower, -1).T
    return Regressed(results.innovations, results.variances, results.weights, gradient, information)


@compiled
def _regress(
    nodes: Nodes, sites: Nodes, neighbors: IntArray, layout: BlockLayout, work: Work, out: _Results
) -> None:
    size, slopes, total = len(work.nodes), layout.chain.shape[2], len(neighbors)
    factor, contrast, spare = pointer_to(work.matrix), pointer_to(work.contrast), work.spare
    inverse_sd = advance(row_of(factor, size - 1), size - 1)
    residual = advance(pointer_to(work.rows), slopes * size)
    for first in range(0, total, LANES):
        for lane in range(LANES):  # Spare lanes repeat a site.
            place(nodes, sites, neighbors, min(first + lane, total - 1), lane, layout, work)
        fill(layout, work)
        gather(nodes.noise, sites.noise, first, work.nodes, pointer_to(spare))
        for i in range(size):
            row = row_of(factor, i)
            store(row, i, load(row, i) + load(pointer_to(spare), i))
        cholesky(factor, size)
        innovation_weights(factor, size, contrast)

        for lane in range(min(LANES, total - first)):
            site, inverse = first + lane, inverse_sd[lane]
            out.variances[site] = 1.0 / (inverse * inverse) if inverse > 0.0 else 0.0
            for k in range(out.weights.shape[1]):
                out.weights[site, k] = -contrast[k * LANES + lane]
            for column in range(nodes.columns.shape[1]):
                innovation = sites.columns[site, column]
                for k in range(neighbors.shape[1]):
                    node = work.nodes[k, lane]
                    value = nodes.columns[node, column] if node >= 0 else 0.0
                    innovation += contrast[k * LANES + lane] * value
                    if column == 0:
                        residual[k * LANES + lane] = value
                out.innovations[site, column] = innovation
            for k in range(neighbors.shape[1], size):
                residual[k * LANES + lane] = sites.columns[site, 0] if k == size - 1 else 0.0
        if slopes:
            apply_derivatives(layout, work)
            for sensor in range(len(layout.nuggets)):
                of_nodes, of_sites = nodes.noise_slope[:, sensor], sites.noise_slope[:, sensor]
                gather(of_nodes, of_sites, first, work.nodes, pointer_to(spare))
                _apply_nuggets(layout, work, sensor)
            for lane in range(LANES):
                spare[lane] = inverse_sd[lane] if first + lane < total else 0.0
            _add_slopes(work, slopes, load(pointer_to(spare), 0), out)


@uncounted
@helper
def _add_slopes(work: Work, slopes: int, inverse_sd: Vector, out: _Results) -> None:
    """As in `vecchia`, for the residual alone. Spare lanes have an `inverse_sd` of 0."""
    size, last, half = len(work.nodes), len(work.nodes) - 1, broadcast(0.5)
    factor, rows = pointer_to(work.matrix), pointer_to(work.rows)
    for first in range(0, slopes + 1, BLOCK):
        a = advance(rows, first * size)
        solve_four(factor, size, a, advance(a, size), advance(a, 2 * size), advance(a, 3 * size))
    gradient, information = pointer_to(out.gradient), pointer_to(out.information)
    residual, precision = advance(rows, slopes * size), inverse_sd * inverse_sd
    innovation = load(residual, last)
    for j in range(slopes):
        row = advance(rows, j * size)
        own = half * load(row, last)
        change = (dot(row, residual, size) - own * innovation) * innovation - own
        store(gradient, j, add_product(load(gradient, j), inverse_sd, change))
        for k in range(j + 1):
            other, entry = advance(rows, k * size), j * slopes + k
            shared = dot(row, other, size) - own * load(other, last)
            store(information, entry, add_product(load(information, entry), precision, shared))


def nearest_seen(
    rule: Rule, index: Index, targets: FloatArray, count: int, before: IntArray | None = None
) -> IntArray:
    found = index.nearest(targets, min(count, len(index.keys)), before)
    if isinstance(rule, VisibleRule):
        found = rule.in_sight(index, targets, found, before, rule.sight.limits(found.reach))
    return found.rows


def parent_count(neighbors: int, parents: int) -> int:
    """Of each parent. Together they stay under twice the variable's own."""
    return max(-(-2 * neighbors // (parents + 1)), min(neighbors, 4))


def parent_neighbors(
    rule: Rule, parent: Index, positions: FloatArray, count: int, keys: IntArray
) -> IntArray:
    """The nearest among all the parent's sites, and then the nearest among its earlier ones.

    The first say what the parent does at the site. The others say what it did at the child's own
    neighbours, which for an early site are far away.
    """
    nearest = nearest_seen(rule, parent, positions, count)
    earlier = nearest_seen(rule, parent, positions, count, keys)
    merged = np.full_like(nearest, -1)
    _merge(nearest, earlier, -(-count // 3), merged, np.full(len(parent.keys), -1))
    return merged


def neighbor_lists(rule: Rule, index: Index, sites: Sites, count: int, own: bool) -> IntArray:
    """What the sites are conditioned on, of their `own` variable or else of a parent."""
    search = nearest_seen if own else parent_neighbors
    return search(rule, index, sites.positions, count, sites.keys)


@compiled
def _merge(
    nearest: IntArray, earlier: IntArray, lead: int, merged: IntArray, taken_by: IntArray
) -> None:
    count = merged.shape[1]
    for row in range(len(merged)):
        size = 0
        for k in range(2 * count):
            source = k - lead if lead <= k < lead + count else -1
            site = earlier[row, source] if source >= 0 else nearest[row, k % count]
            if site >= 0 and taken_by[site] != row and size < count:
                merged[row, size], taken_by[site] = site, row
                size += 1


def _regressed(
    stacked: Stacked,
    request: ShareRequest,
    rows: IntArray,
    lists: Sequence[IntArray],
    weights: bool,
) -> Regressed:
    sites = Nodes(*(array[stacked.spans[-1]][rows] for array in stacked.nodes))
    starts = [span.start for span in stacked.spans]
    return regress(request.cross, stacked.nodes, starts, sites, lists, request.slopes, weights)


def _conditional_share(request: ShareRequest, found: Regressed) -> Share:
    if not found.variances.all():
        return Share.refused(request)
    whitened = found.innovations / np.sqrt(found.variances)[:, None]
    gram = np.einsum("si,sj->ij", whitened, whitened)
    constant = normal_constant(len(whitened), np.log(found.variances).sum())
    return Share(constant - gram[0, 0] / 2, gram, found.gradient, found.information)


@one_blas_thread()
def neighbor_share(
    variables: Sequence[Variable], request: ShareRequest, rows: IntArray, lists: Sequence[IntArray]
) -> Share:
    """That of some `rows` of the last member, given one list of neighbours for each member.

    This form is not in the paper. Nearest-neighbour densities in the Graphical GP's equation 6
    would not integrate to one, so each value is instead conditioned on near values of its own
    variable and of that variable's parents.
    """
    if not is_positive_definite(request.cross.correlations):
        return Share.refused(request)
    stacked = Stacked(variables, request)
    share = _conditional_share(request, _regressed(stacked, request, rows, lists, False))
    if not np.isfinite(share.log_density):
        return share
    return stacked.completed(
        share, lambda i: np.bincount(rows, None, len(variables[i].sites)) * 1.0
    )


def implied_covariance(
    variables: Sequence[Variable], factors: Sequence[tuple[ShareRequest, Sequence[IntArray]]]
) -> FloatArray:
    """Among all the sites, variable after variable, from each one's request and lists."""
    places = spans([len(variable.sites) for variable in variables])
    size = places[-1].stop
    innovation, sds = np.eye(size), np.empty(size)
    for request, lists in factors:
        members = request.factor.members
        own = np.arange(size)[places[members[-1]]]
        stacked = Stacked([variables[i] for i in members], request)
        found = _regressed(stacked, request, np.arange(len(own)), lists, True)
        columns = np.hstack([places[i].start + one for i, one in zip(members, lists, strict=True)])
        np.subtract.at(innovation, (own[:, None], columns), found.weights)  # Padding has none.
        sds[own] = np.sqrt(found.variances)
    root = spsolve(sparse.csc_array(innovation), np.diag(sds))
    return root @ root.T
