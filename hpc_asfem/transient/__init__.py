"""Transport in time: steps, windows of steps on one mesh, and the passage between meshes."""
