"""One module or folder for each kind of SOURCE. Each yields a `FirstLevel`."""
