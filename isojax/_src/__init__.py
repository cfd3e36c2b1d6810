"""The implementation. `docs/architecture.md` says what each folder is for."""
