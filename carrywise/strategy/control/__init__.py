"""Pure control mathematics: the model, its Riccati and HJB equations, and the no-trade band."""
