"""A graph on feeds: admission, recording, and the links between hosts."""
