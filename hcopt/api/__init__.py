"""The public functions, one to a module. `hcopt` itself exports them."""
