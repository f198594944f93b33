"""The `smoother` node, and the aids whose measurements it keeps."""
