"""The compiled loops of the searchlight. They take neighbour lists, and know nothing of grids."""
