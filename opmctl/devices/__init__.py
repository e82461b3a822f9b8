"""The small device interfaces, and the drivers behind them."""
