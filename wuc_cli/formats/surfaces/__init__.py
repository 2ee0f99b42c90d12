"""GIFTI, CIFTI and FreeSurfer files: data on the cortical surface, and its meshes."""
