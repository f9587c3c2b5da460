"""The joint moves, which serve any likelihood and any number of processes. See docs/method.md."""
