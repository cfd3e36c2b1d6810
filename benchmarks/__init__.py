"""Times the library against its peers. Run `scripts/benchmark`."""
