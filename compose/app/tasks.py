"""The app that the Compose files run until APP_DIR names your own."""

from synthorg import App

app = App()


@app.task
def add(a: int, b: int) -> int:
    return a + b
