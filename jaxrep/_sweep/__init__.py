"""Many simulations, over devices and hosts, kept safe on disk."""
