"""The compiled loop of `mesh_views`."""

from wuc_cli.core.arrays import Array
from wuc_cli.core.compiling import helper


@helper
def draw_triangles(
    places: Array, triangles: Array, shades: Array, vertices: Array, nearness: Array, blended: Array
) -> None:
    """Give each pixel the vertex and the blended shades of the nearest triangle that covers it."""
    for a, b, c in triangles:
        (ax, ay, az), (bx, by, bz), (cx, cy, cz) = places[a], places[b], places[c]
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        for row in range(int(min(ay, by, cy)), int(max(ay, by, cy)) + 1):
            for column in range(int(min(ax, bx, cx)), int(max(ax, bx, cx)) + 1):
                of_b = ((column - ax) * (cy - ay) - (cx - ax) * (row - ay)) / area
                of_c = ((bx - ax) * (row - ay) - (column - ax) * (by - ay)) / area
                of_a = 1 - of_b - of_c
                near = of_a * az + of_b * bz + of_c * cz
                if min(of_a, of_b, of_c) > -1e-9 and near > nearness[row, column]:
                    nearness[row, column] = near
                    vertices[row, column] = a if of_a > max(of_b, of_c) else b if of_b > of_c else c
                    for k in range(2):
                        blend = of_a * shades[a, k] + of_b * shades[b, k] + of_c * shades[c, k]
                        blended[row, column, k] = blend
