"""The handlers of jobs.py, with more for the dashboard's tests."""

from typing import Literal

from jobs import app
from pydantic import BaseModel

from synthorg import PermanentError, current_task

MARKUP = "<img src=x onerror=\"document.title='taken'\"><script>document.title='taken'</script>"


class Address(BaseModel):
    city: str


@app.task
def order(
    number: int,
    note: str,
    size: Literal["s", "m"] = "s",
    gift: bool = False,
    to: Address | None = None,
    limit: int = 2**70 + 1,
):
    return {"next": number + 1, "note": note, "size": size, "gift": gift, "city": to and to.city}


def shout(text: str = MARKUP):
    task = current_task()
    task.step(text, lambda: {text: text})
    raise PermanentError(text)


def parrot(message):
    return message.payload


shout.__doc__ = parrot.__doc__ = MARKUP
app.task(shout)
app.agent("parrot")(parrot)
