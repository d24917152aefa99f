"""Side-by-side measurements. `docs/performance.md` explains them."""
