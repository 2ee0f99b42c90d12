"""The compiled loops of `geodesics`, which allocates all their arrays."""

from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper

_BUCKETS_AN_EDGE = 6


@helper
def _length(points: Array, first: int, second: int) -> float:
    squares = 0.0
    for axis in range(3):
        squares += (points[first, axis] - points[second, axis]) ** 2
    return float(np.sqrt(squares))


@helper
def _unfolded(start: complex, end: complex, from_start: float, from_end: float) -> complex:
    """The point to the right of the line from `start` to `end`, at these distances from them."""
    step = end - start
    base = step.real**2 + step.imag**2
    along = (from_start**2 - from_end**2 + base) / (2 * base)
    return start + step * complex(along, -np.sqrt(max(from_start**2 / base - along**2, 0.0)))


@helper
def _turn(first: complex, second: complex) -> float:
    """Above 0 where `second` lies anticlockwise of `first`, seen from the origin."""
    return first.real * second.imag - first.imag * second.real


@helper
def _insert(ends: Array, lengths: Array, first: int, stop: int, end: int, length: float) -> int:
    """Put a link among those from `first` to `stop`, shortest first, and return the new stop."""
    place = first
    while place < stop and ends[place] != end:
        place += 1
    if place < stop and lengths[place] <= length:
        return stop
    new_stop = max(stop, place + 1)
    while place > first and lengths[place - 1] > length:
        ends[place], lengths[place] = ends[place - 1], lengths[place - 1]
        place -= 1
    ends[place], lengths[place] = end, length
    return new_stop


@helper
def _put(table: Array, row: int, first: Any, second: Any, third: Any, fourth: Any) -> None:
    table[row, 0], table[row, 1], table[row, 2], table[row, 3] = first, second, third, fourth


@helper
def link(
    points: Array,
    mesh: tuple[Array, Array, Array, Array],
    depth: int,
    links: tuple[Array, Array, Array],
    stack: tuple[Array, Array],
) -> None:
    """Fill in `links`: where each vertex's links start, and each one's other end and length.

    The vertex is the origin of the complex plane. A window is the edge opposite a corner, with the
    wedge of directions in which the origin sees through all the edges that were crossed before.
    On the `stack` it has a row of `windows` (the corner, the right and the left vertex, and the
    edges crossed) and a row of `places` (those two vertices, and the wedge's sides).
    """
    vertex_at, facing, corners, first_corner = mesh
    (first_link, ends, lengths), (windows, places) = links, stack
    for vertex in range(len(points)):
        first = stop = first_link[vertex]
        for corner in corners[first_corner[vertex] : first_corner[vertex + 1]]:
            triangle = corner - corner % 3
            right = vertex_at[triangle + (corner + 1) % 3]
            left = vertex_at[triangle + (corner + 2) % 3]
            to_right, to_left = _length(points, vertex, right), _length(points, vertex, left)
            stop = _insert(ends, lengths, first, stop, right, to_right)
            stop = _insert(ends, lengths, first, stop, left, to_left)
            at_right = complex(to_right, 0)
            at_left = 0j
            if to_right > 0:
                at_left = _unfolded(at_right, 0j, _length(points, right, left), to_left)
            n_windows = 0
            _put(windows, n_windows, corner, right, left, 0)
            _put(places, n_windows, at_right, at_left, at_right, at_left)
            n_windows += 1
            while n_windows:
                n_windows -= 1
                behind, right, left, crossed = windows[n_windows]
                at_right, at_left, right_side, left_side = places[n_windows]
                beyond = facing[behind]
                if crossed == depth or beyond < 0 or not _turn(right_side, left_side) > 0:
                    continue
                far, triangle = vertex_at[beyond], beyond - beyond % 3
                sides = _length(points, right, far), _length(points, left, far)
                at_far = _unfolded(at_right, at_left, sides[0], sides[1])
                past_right, past_left = _turn(right_side, at_far) > 0, _turn(at_far, left_side) > 0
                if past_right and past_left and far != vertex:
                    stop = _insert(
                        ends, lengths, first, stop, far, np.sqrt(at_far.real**2 + at_far.imag**2)
                    )
                one, other = triangle + (beyond + 1) % 3, triangle + (beyond + 2) % 3
                left_corner, right_corner = (one, other) if vertex_at[one] == left else (other, one)
                if past_right:
                    side = at_far if past_left else left_side
                    _put(windows, n_windows, left_corner, right, far, crossed + 1)
                    _put(places, n_windows, at_right, at_far, right_side, side)
                    n_windows += 1
                if past_left:
                    side = at_far if past_right else right_side
                    _put(windows, n_windows, right_corner, far, left, crossed + 1)
                    _put(places, n_windows, at_far, at_left, side, left_side)
                    n_windows += 1
        first_link[vertex + 1] = stop


@helper
def _requeue(after: Array, before: Array, vertex: int, bucket: int) -> None:
    """Move a vertex to the end of a bucket. Each bucket is a ring, and so is a vertex in none."""
    after[before[vertex]], before[after[vertex]] = after[vertex], before[vertex]
    last = before[bucket]
    after[last], before[vertex], after[vertex], before[bucket] = vertex, last, bucket, vertex


@helper
def _reach(
    links: tuple[Array, Array, Array],
    centre: int,
    radius: float,
    n_buckets: int,
    queue: tuple[Array, Array, Array],
    distances: Array,
    reached: Array,
) -> tuple[int, bool]:
    """Fill in `distances` and list the vertices within the radius, roughly nearest first.

    Returns their number, and whether anything may lie beyond. This is Dijkstra's search with
    buckets of distance for a heap; a vertex that improves within its bucket is simply queued again.
    """
    (first_link, ends, lengths), (after, before, is_listed) = links, queue
    first_bucket, scale = len(distances), (n_buckets - 1) / max(radius, 1e-30)
    distances[centre], count, is_cut = 0.0, 0, False
    _requeue(after, before, centre, first_bucket)
    for bucket in range(first_bucket, first_bucket + n_buckets):
        while after[bucket] != bucket:
            vertex = np.uint32(after[bucket])
            after[bucket], before[after[vertex]] = after[vertex], bucket
            after[vertex] = before[vertex] = vertex
            if not is_listed[vertex]:
                is_listed[vertex], reached[count] = True, vertex
                count += 1
            here = distances[vertex]
            for link in range(np.uint64(first_link[vertex]), np.uint64(first_link[vertex + 1])):
                there, end = here + lengths[link], np.uint32(ends[link])
                if there > radius:
                    is_cut = True
                    break
                if there < distances[end]:
                    distances[end] = there
                    _requeue(after, before, end, np.uint32(first_bucket + int(there * scale)))
    return count, is_cut


@helper
def _sort_nearest_first(vertices: Array, count: int, distances: Array) -> None:
    """By insertion, since they are nearly in order. Of equals, the lower number comes first."""
    for index in range(1, count):
        vertex, place = vertices[index], index
        while place and (distances[vertices[place - 1]], vertices[place - 1]) > (
            distances[vertex],
            vertex,
        ):
            vertices[place] = vertices[place - 1]
            place -= 1
        vertices[place] = vertex


@helper
def fill_discs(
    links: tuple[Array, Array, Array],
    millimetres: Array,
    centres: Array,
    members: Array,
    most: int,
    work: tuple[Array, Array, Array, Array, Array, Array],
    out: tuple[Array, Array, Array],
) -> None:
    """Fill `out` with discs' counts, members and distances, for as long as another would fit.

    `millimetres` are the mesh's spacing and the radius. Without a radius (below 0), each search
    starts from what the last disc needed, and widens until it has `most` members.
    """
    after, before, is_listed, distances, reached, last_search = work
    counts, found, found_distances = out
    queue, spacing, by_count = (after, before, is_listed), millimetres[0], millimetres[1] < 0
    radius, first, search = spacing if by_count else millimetres[1], 0, 0
    for disc, centre in enumerate(centres):
        if first + most > len(found):
            return
        while True:
            n_buckets = int(min(2 + _BUCKETS_AN_EDGE * radius / spacing, len(after) - len(members)))
            n_reached, is_cut = _reach(links, centre, radius, n_buckets, queue, distances, reached)
            if by_count or members.shape[1] > 1:
                _sort_nearest_first(reached, n_reached, distances)
            count, search = 0, search + 1
            for vertex in reached[:n_reached]:
                for column in range(members.shape[1]):
                    member = members[vertex, column]
                    if member >= 0 and count < most and last_search[member] != search:
                        last_search[member] = search
                        found[first + count] = member
                        found_distances[first + count] = distances[vertex]
                        count += 1
                distances[vertex], is_listed[vertex] = np.inf, False
            if not (by_count and is_cut and count < most):
                break
            radius *= min(1.08 * np.sqrt(most / (count + 0.5)), 2.0) + 0.02
        counts[disc], first = count, first + count
        if by_count and count:
            radius = 1.06 * found_distances[first - 1] + 0.05 * spacing
