"""The next release of `add`, which has gained an optional parameter."""

from synthorg import App

app = App()


@app.task
def add(a: int, b: int, c: int = 0) -> int:
    return a + b + c
