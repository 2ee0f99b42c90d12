"""The compiled loops of the searchlight. They take neighbour lists, and know nothing of grids."""

from wuc_cli.core.native.loop import Loop

list_partners = Loop(f"{__name__}.tiles", "list_partners")
list_blocks = Loop(f"{__name__}.tiles", "list_blocks")
invert_lists = Loop(f"{__name__}.tiles", "invert_lists")
pack = Loop(f"{__name__}.tiles", "pack")
add_tiles = Loop(f"{__name__}.tiles", "add_tiles")
scale_tiles = Loop(f"{__name__}.tiles", "scale_tiles")
sum_tiles = Loop(f"{__name__}.tiles", "sum_tiles")
whiten_spheres = Loop(f"{__name__}.families", "whiten_spheres")
moments_to_distances = Loop(f"{__name__}.products", "moments_to_distances")
trace_powers = Loop(f"{__name__}.scores", "trace_powers")
count_concordant = Loop(f"{__name__}.scores", "count_concordant")
eliminate_noise = Loop(f"{__name__}.other_runs", "eliminate_noise")
