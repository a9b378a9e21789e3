"""Search for better actions than the backup policy takes: by gradients, and by trying manoeuvres."""
