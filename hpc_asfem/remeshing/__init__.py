"""New meshes of stretched cells, from a metric."""
