"""What `snd reconcile` prints and writes: what to do, reconciled.csv and its report."""
