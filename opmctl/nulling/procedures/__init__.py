"""The lab's steps, each a generator. `base` says how one is written."""
