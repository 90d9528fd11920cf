"""Markets: reading files, aligning the legs, finding bad bars, and the local store."""
