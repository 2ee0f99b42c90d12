"""The type of NumPy arrays. Docstrings give their shapes, in these letters:

K conditions, D = K(K−1)/2 pairs of them, M runs, P channels such as voxels, T time points, and
S subjects. A leading … stands for any further axes, such as one of spheres.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
